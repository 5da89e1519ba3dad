//! Makes a socket that is in the middle of a connection, with Linux's `TCP_REPAIR`.

use std::io;
use std::time::Duration;

use libc::{
    TCP_QUEUE_SEQ, TCP_REPAIR, TCP_REPAIR_OPTIONS, TCP_REPAIR_QUEUE, TCP_REPAIR_WINDOW, TCP_TIMESTAMP,
};
use socket2::{SockFilter, Socket};
use tokio::net::TcpStream;

use super::handshakes::SocketState;
use crate::net::rules::Flow;
use crate::net::sockets;
use crate::net::sockopt::set_tcp;

// The numbers are those of linux/tcp.h.
const TCP_RECV_QUEUE: u32 = 1;
const TCP_SEND_QUEUE: u32 = 2;
const TCPOPT_MSS: u32 = 2;
const TCPOPT_WINDOW: u32 = 3;
const TCPOPT_SACK_PERM: u32 = 4;
const TCPOPT_TIMESTAMP: u32 = 8;

/// It attracts its connection's packets and discards them. It sends nothing, not even when it is dropped.
pub(super) struct DormantSocket(Socket);

impl DormantSocket {
    /// `flow` is that of the packets which the socket will send.
    pub(super) fn new(flow: Flow, state: &SocketState) -> io::Result<Self> {
        let socket = sockets::transparent(flow.from.ip())?;
        set_tcp(&socket, TCP_REPAIR, &[1])?;
        socket.attach_filter(&[SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, 0)])?;
        state.marking.apply(&socket, flow.from.ip())?;
        for (queue, next) in [(TCP_SEND_QUEUE, state.send_next), (TCP_RECV_QUEUE, state.receive_next)] {
            set_tcp(&socket, TCP_REPAIR_QUEUE, &[queue])?;
            set_tcp(&socket, TCP_QUEUE_SEQ, &[next])?;
        }
        // `connect` fixes the segment size, before the options below can be set.
        socket.set_tcp_mss(u32::from(state.max_segment.min(i16::MAX as u16)))?;
        socket.bind(&flow.from.into())?;
        socket.connect(&flow.to.into())?;

        let scales = u32::from(state.send_scale) | u32::from(state.receive_scale) << 16;
        let mut options = vec![TCPOPT_MSS, state.max_segment.into(), TCPOPT_WINDOW, scales];
        if state.uses_sack {
            options.extend([TCPOPT_SACK_PERM, 0]);
        }
        if let Some(clock) = state.clock {
            options.extend([TCPOPT_TIMESTAMP, 0]);
            // A peer discards a timestamp that goes back. An odd value would ask for a clock in microseconds.
            set_tcp(&socket, TCP_TIMESTAMP, &[clock.wrapping_add(2) & !1])?;
        }
        set_tcp(&socket, TCP_REPAIR_OPTIONS, &options)?;
        let SocketState { send_window, receive_window, receive_next, .. } = *state;
        set_tcp(
            &socket,
            TCP_REPAIR_WINDOW,
            &[receive_next, send_window, send_window, receive_window, receive_next],
        )?;
        Ok(Self(socket))
    }

    /// Joins the connection, with an ACK of all that the socket is said to have received.
    pub(super) fn wake(self) -> io::Result<TcpStream> {
        let Self(socket) = self;
        socket.set_linger(Some(Duration::ZERO))?;
        socket.detach_filter()?;
        set_tcp(&socket, TCP_REPAIR, &[0])?;
        // Without this, the socket would keep a server on the gateway from listening on its port.
        socket.set_reuse_address(true)?;
        TcpStream::from_std(socket.into())
    }
}
