//! How much of a body is read at once.
//!
//! Large pieces are cheaper for the disk and the kernel, but a stalled download holds its pieces for as long as it
//! likes. So the process has only so many large ones, and a download that gets none goes on in small ones.

use bytes::Bytes;
use tokio::sync::{Semaphore, SemaphorePermit};

/// Below the size from which the allocator asks the kernel for each block.
const LARGE_LEN: u64 = 128 << 10;
const SMALL_LEN: u64 = 16 << 10;
/// 32 MiB in all.
static LARGE_PIECES: Semaphore = Semaphore::const_new(256);

/// Leave to hold one piece of up to `len` bytes.
pub(super) struct PieceRoom {
    pub(super) len: usize,
    permit: Option<SemaphorePermit<'static>>,
}

struct LargePiece {
    bytes: Bytes,
    _permit: SemaphorePermit<'static>,
}

impl PieceRoom {
    pub(super) fn for_up_to(wanted: u64) -> Self {
        let permit = if wanted > SMALL_LEN { LARGE_PIECES.try_acquire().ok() } else { None };
        let most = if permit.is_some() { LARGE_LEN } else { SMALL_LEN };
        Self { len: wanted.min(most) as usize, permit }
    }

    /// The room is taken until the last copy of the result is dropped.
    pub(super) fn fill(self, bytes: Bytes) -> Bytes {
        match self.permit {
            Some(permit) => Bytes::from_owner(LargePiece { bytes, _permit: permit }),
            None => bytes,
        }
    }
}

impl AsRef<[u8]> for LargePiece {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
