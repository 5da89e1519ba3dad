//! The last bytes of a stream, and the search for repeats of them.

use super::MAX_SHORT_BATCH;

const MIN_MATCH: usize = 4;
/// Deflate allows 258, but only with a code that follows no rule.
const MAX_MATCH: usize = 257;

/// Where bytes with one hash were last seen, the newest first, as offsets in the stream modulo 2¹⁶.
/// They are only hints: the bytes there are always compared.
type Bucket = [u16; 4];

pub(super) struct History {
    /// The window, and up to a short batch more, so that old bytes need not be dropped at each flush.
    bytes: Vec<u8>,
    window_len: usize,
    /// The stream's offset of `bytes[0]`, modulo 2¹⁶.
    offset: u16,
    buckets: Box<[Bucket]>,
}

pub(super) enum Token<'a> {
    Literals(&'a [u8]),
    Match(Match),
}

#[derive(Clone, Copy, Default)]
pub(super) struct Match {
    pub(super) len: usize,
    pub(super) distance: usize,
}

impl History {
    /// The hash table is as large as the window.
    pub(super) fn new(window_len: usize) -> Self {
        Self {
            bytes: Vec::with_capacity(window_len + MAX_SHORT_BATCH),
            window_len,
            offset: 0,
            buckets: vec![Bucket::default(); window_len / size_of::<Bucket>()].into(),
        }
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn memory(&self) -> usize {
        self.bytes.capacity() + size_of_val(&*self.buckets)
    }

    /// Adds a short batch, and gives it to `emit` as literals and matches.
    pub(super) fn tokenize(&mut self, batch: &[u8], mut emit: impl FnMut(Token<'_>)) {
        let mut at = self.append(batch);
        let mut literals_from = at;
        while at < self.bytes.len() {
            let Match { mut len, distance } = self.longest_match(at);
            self.index(at);
            // A longer match that starts at the next byte is worth a literal.
            if len == 0 || self.longest_match(at + 1).len > len {
                at += 1;
                continue;
            }
            for inside in at + 1..at + len {
                self.index(inside);
            }
            // The table is small, so it may have forgotten where the match really starts.
            while at > literals_from.max(distance)
                && len < MAX_MATCH
                && self.bytes[at - 1] == self.bytes[at - 1 - distance]
            {
                at -= 1;
                len += 1;
            }
            emit(Token::Literals(&self.bytes[literals_from..at]));
            emit(Token::Match(Match { len, distance }));
            at += len;
            literals_from = at;
        }
        emit(Token::Literals(&self.bytes[literals_from..]));
    }

    /// Adds a batch of any length that was compressed elsewhere.
    pub(super) fn skip(&mut self, batch: &[u8]) {
        if batch.len() > self.window_len {
            self.bytes.clear();
        }
        let start = self.append(&batch[batch.len().saturating_sub(self.window_len)..]);
        for at in start..self.bytes.len() {
            self.index(at);
        }
    }

    /// Takes at most a window of bytes, and returns where they start.
    fn append(&mut self, new: &[u8]) -> usize {
        let excess = (self.bytes.len() + new.len()).saturating_sub(self.window_len);
        if excess > MAX_SHORT_BATCH {
            self.bytes.drain(..excess);
            self.offset = self.offset.wrapping_add(excess as u16);
        }
        self.bytes.extend_from_slice(new);
        self.bytes.len() - new.len()
    }

    fn index(&mut self, at: usize) {
        if let Some(prefix) = self.prefix(at) {
            let bucket = self.bucket_of(prefix);
            let [first, second, third, _] = self.buckets[bucket];
            self.buckets[bucket] = [self.offset.wrapping_add(at as u16), first, second, third];
        }
    }

    /// Its length is 0 if there is none.
    fn longest_match(&self, at: usize) -> Match {
        let mut longest = Match::default();
        let Some(prefix) = self.prefix(at) else { return longest };
        for seen in self.buckets[self.bucket_of(prefix)] {
            let earlier = usize::from(seen.wrapping_sub(self.offset));
            if earlier < at && self.prefix(earlier) == Some(prefix) {
                let pairs = self.bytes[at..].iter().zip(&self.bytes[earlier..]);
                let len = pairs.take(MAX_MATCH).take_while(|(new, old)| new == old).count();
                if len > longest.len {
                    longest = Match { len, distance: at - earlier };
                }
            }
        }
        longest
    }

    fn prefix(&self, at: usize) -> Option<u32> {
        self.bytes[at..].first_chunk::<MIN_MATCH>().copied().map(u32::from_le_bytes)
    }

    /// Fibonacci hashing, scaled to the table's length.
    fn bucket_of(&self, prefix: u32) -> usize {
        ((u64::from(prefix.wrapping_mul(0x9E37_79B1)) * self.buckets.len() as u64) >> 32) as usize
    }
}
