//! How much of what a socket was given its peer has yet to acknowledge. No crate has a safe call for that.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsFd, AsRawFd};

/// The bytes that are unsent or unacknowledged (`SIOCOUTQ`).
pub(super) fn len(socket: &impl AsFd) -> io::Result<usize> {
    let mut len: c_int = 0;
    // SAFETY: the descriptor is open for as long as it is borrowed, and this request writes one `int` to `len`.
    if unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), libc::TIOCOUTQ, &raw mut len) } < 0 {
        return Err(io::Error::last_os_error());
    }
    usize::try_from(len).map_err(io::Error::other)
}
