//! A response's text, in pieces.
//!
//! A scrape can have tens of megabytes. An allocator keeps a freed block of that size, and takes another whenever a small
//! allocation has split it, so resident memory would grow by a whole scrape at a time. Small pieces fit in what is left.

use std::collections::VecDeque;

#[derive(Debug, Default)]
pub(crate) struct Body {
    /// None is empty.
    pieces: VecDeque<String>,
    /// Of the first piece.
    sent: usize,
    len: usize,
}

impl Body {
    pub(crate) fn push(&mut self, piece: String) {
        if !piece.is_empty() {
            self.len += piece.len();
            self.pieces.push_back(piece);
        }
    }

    /// The bytes that have not been sent.
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// What to send next, which is nothing only at the end.
    pub(crate) fn front(&self) -> &[u8] {
        self.pieces.front().map_or(&[], |piece| &piece.as_bytes()[self.sent..])
    }

    /// Notes that so many bytes of [`front`](Self::front) were sent, and frees it if they were its last.
    pub(crate) fn advance(&mut self, bytes: usize) {
        (self.sent, self.len) = (self.sent + bytes, self.len - bytes);
        if self.pieces.pop_front_if(|piece| piece.len() == self.sent).is_some() {
            self.sent = 0;
        }
    }

    /// All of it. A single piece is not copied.
    pub(crate) fn into_string(self) -> String {
        self.pieces.into_iter().collect()
    }
}

impl From<String> for Body {
    fn from(text: String) -> Self {
        let mut body = Self::default();
        body.push(text);
        body
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_sent_once_however_little_a_socket_takes() {
        for most in 1..8 {
            let (mut body, mut sent) = (Body::default(), Vec::new());
            ["caf", "", "é au ", "lait"].into_iter().for_each(|piece| body.push(piece.to_owned()));
            while body.len() > 0 {
                let taken = body.front().len().min(most);
                sent.extend_from_slice(&body.front()[..taken]);
                body.advance(taken);
            }
            assert_eq!((&sent[..], body.front()), ("café au lait".as_bytes(), &[][..]));
        }
    }
}
