//! Cutting a stream into frames.

use std::{io, mem};

use bytes::Bytes;

use crate::RecvStream;

/// Reads frames of at most a given length. Its buffer grows with what arrives, and not with what a
/// length promises.
#[derive(Debug)]
pub struct Frames {
    stream: RecvStream,
    buffer: Vec<u8>,
    consumed: usize,
    /// The longest frame that is accepted.
    pub max_len: usize,
}

/// Enough for many small frames.
const USUAL_CAPACITY: usize = 256 << 10;

/// Up to this much is kept after a large frame, since another often follows.
const KEPT_CAPACITY: usize = 8 << 20;

impl Frames {
    /// Starts at the stream's present position.
    pub fn new(stream: impl Into<RecvStream>, max_len: usize) -> Self {
        Self { stream: stream.into(), buffer: Vec::new(), consumed: 0, max_len }
    }

    /// Waits for the bytes that stand before a stream's first frame. Cancel safe.
    ///
    /// # Errors
    /// If the stream ends or fails first.
    pub async fn preamble<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        loop {
            if let Some(preamble) = self.buffer[self.consumed..].first_chunk() {
                self.consumed += N;
                return Ok(*preamble);
            }
            self.read().await?;
        }
    }

    /// The body of the next frame, if all of it has arrived.
    ///
    /// # Errors
    /// If it is too long.
    pub fn buffered(&mut self) -> io::Result<Option<&[u8]>> {
        let Some(len) = self.ready()? else { return Ok(None) };
        self.consumed += 4 + len;
        Ok(Some(&self.buffer[self.consumed - len..self.consumed]))
    }

    /// The body that [`buffered`](Self::buffered) has just returned, which is `len` bytes long. A
    /// long one takes the buffer with it, which spares a copy and frees the memory with it.
    pub fn take_last(&mut self, len: usize) -> Bytes {
        let body = self.consumed - len..self.consumed;
        if len <= self.buffer.len() / 2 {
            return Bytes::copy_from_slice(&self.buffer[body]);
        }
        let rest = self.buffer.split_off(mem::take(&mut self.consumed));
        Bytes::from(mem::replace(&mut self.buffer, rest)).slice(body)
    }

    /// Makes room for a frame of `len` bytes in one go, where growing would leave as much again behind.
    pub fn expect(&mut self, len: usize) {
        self.buffer.reserve_exact(len + USUAL_CAPACITY);
    }

    /// Waits for the length of the next frame, and reads no further than it must. Cancel safe.
    ///
    /// # Errors
    /// As for [`fill`](Self::fill).
    pub async fn next_len(&mut self) -> io::Result<usize> {
        loop {
            match self.len()? {
                Some(len) => return Ok(len),
                None => self.read().await?,
            }
        }
    }

    /// Reads the next frame without keeping more than the first `head` bytes of its body, and returns
    /// those. If dropped, the stream is of no more use.
    ///
    /// # Errors
    /// As for [`fill`](Self::fill).
    pub async fn skip(&mut self, head: usize) -> io::Result<Vec<u8>> {
        let (mut left, mut kept) = (self.next_len().await?, Vec::new());
        self.consumed += 4;
        loop {
            let arrived = &self.buffer[self.consumed..];
            let part = &arrived[..arrived.len().min(left)];
            kept.extend(part.iter().take(head - kept.len()));
            (left, self.consumed) = (left - part.len(), self.consumed + part.len());
            if left == 0 {
                return Ok(kept);
            }
            self.read().await?;
        }
    }

    /// Waits for the body of the next frame. Cancel safe.
    ///
    /// # Errors
    /// As for [`fill`](Self::fill).
    pub async fn next(&mut self) -> io::Result<&[u8]> {
        self.fill().await?;
        Ok(self.buffered()?.unwrap_or_default())
    }

    /// Waits until there is a whole frame. Cancel safe.
    ///
    /// # Errors
    /// If it is too long, or the stream ends or fails first.
    pub async fn fill(&mut self) -> io::Result<()> {
        while self.ready()?.is_none() {
            self.read().await?;
        }
        Ok(())
    }

    /// How many bytes have been read from the stream and not returned.
    pub fn unread(&self) -> usize {
        self.buffer.len() - self.consumed
    }

    /// Waits for more bytes, whatever it has already. Cancel safe.
    ///
    /// # Errors
    /// If the stream ends or fails.
    pub async fn read(&mut self) -> io::Result<()> {
        let was = self.buffer.len();
        self.buffer.drain(..mem::take(&mut self.consumed));
        if self.buffer.is_empty()
            && (was < USUAL_CAPACITY || self.buffer.capacity() > KEPT_CAPACITY)
        {
            self.buffer.shrink_to(USUAL_CAPACITY);
        }
        if self.stream.read_into(&mut self.buffer).await? {
            return Ok(());
        }
        Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the stream ended"))
    }

    /// The length of the next frame, if all of it has arrived.
    fn ready(&self) -> io::Result<Option<usize>> {
        Ok(self.len()?.filter(|len| self.buffer.len() - self.consumed >= 4 + len))
    }

    fn len(&self) -> io::Result<Option<usize>> {
        let Some(len) = self.buffer[self.consumed..].first_chunk() else { return Ok(None) };
        match u32::from_le_bytes(*len) as usize {
            len if len > self.max_len => Err(io::Error::other(format!(
                "a frame of {len} bytes is longer than {}",
                self.max_len
            ))),
            len => Ok(Some(len)),
        }
    }
}
