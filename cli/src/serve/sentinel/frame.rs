//! The frames of the token protocol. Nothing is allocated on the word of a size or count inside one.

use sluicegate_datasource::{TokenKind, TokenValue};

use crate::serve::text;

/// The longest payload that the Java client sends: its allowance for values, and the fields before them.
pub const MAX_PAYLOAD: usize = 1024 + 21;
const PING: u8 = 0;
const FLOW: u8 = 1;
const PARAM: u8 = 2;

/// A request that can be answered.
#[derive(Debug, PartialEq)]
pub struct Request {
    /// What the response repeats.
    pub xid: i32,
    /// What is asked.
    pub body: Body,
}

/// What a request asks.
#[derive(Debug, PartialEq)]
pub enum Body {
    /// To join a namespace. It is `None` if it is missing or blank.
    Ping(Option<Vec<u8>>),
    /// For tokens.
    Tokens(Demand),
}

/// A request for tokens.
#[derive(Debug, PartialEq)]
pub struct Demand {
    pub(super) kind: TokenKind,
    pub(super) id: i64,
    pub(super) count: i32,
    pub(super) is_prioritized: bool,
    /// The texts of a parameter's values.
    pub(super) values: Vec<String>,
}

/// Why a frame gets no answer. The frames after it are not affected.
#[derive(Debug, PartialEq)]
pub enum Unreadable {
    /// It is longer than [`MAX_PAYLOAD`].
    TooLarge,
    /// It ends before its fields do.
    Truncated,
    /// The protocol has no layout for this type.
    UnknownType(u8),
}

/// Cuts a stream of bytes into requests.
#[derive(Debug, Default)]
pub struct Reader {
    bytes: Vec<u8>,
    start: usize,
    /// What is still to come of a frame that is too large.
    to_discard: usize,
}

impl Reader {
    /// Adds what has come.
    pub fn push(&mut self, bytes: &[u8]) {
        let discarded = self.to_discard.min(bytes.len());
        self.to_discard -= discarded;
        self.bytes.drain(..std::mem::take(&mut self.start));
        self.bytes.extend_from_slice(&bytes[discarded..]);
    }

    /// Takes the next frame, if it has come.
    pub fn pop(&mut self) -> Option<Result<Request, Unreadable>> {
        let (length, rest) = self.bytes[self.start..].split_first_chunk()?;
        let length = usize::from(u16::from_be_bytes(*length));
        let request = match length > MAX_PAYLOAD {
            true => Err(Unreadable::TooLarge),
            false => Fields(rest.get(..length)?).request(),
        };
        self.to_discard = length.saturating_sub(rest.len());
        self.start += size_of::<u16>() + length.min(rest.len());
        Some(request)
    }

    /// Whether no frame has begun and not ended.
    pub fn is_between_frames(&self) -> bool {
        self.held() == 0 && self.to_discard == 0
    }

    /// The bytes that have come and have not been taken.
    pub fn held(&self) -> usize {
        self.bytes.len() - self.start
    }
}

/// What is left of a payload.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn take<const N: usize>(&mut self) -> Result<[u8; N], Unreadable> {
        let (field, rest) = self.0.split_first_chunk().ok_or(Unreadable::Truncated)?;
        self.0 = rest;
        Ok(*field)
    }

    fn sized(&mut self) -> Result<&'a [u8], Unreadable> {
        let size = u32::from_be_bytes(self.take()?);
        self.0.split_off(..size as usize).ok_or(Unreadable::Truncated)
    }

    fn request(mut self) -> Result<Request, Unreadable> {
        let xid = i32::from_be_bytes(self.take()?);
        let body = match self.take()? {
            [PING] => {
                Body::Ping(self.sized().ok().filter(|name| !name.trim_ascii().is_empty()).map(Vec::from))
            }
            [FLOW] => Body::Tokens(self.demand(TokenKind::Flow)?),
            [PARAM] => Body::Tokens(self.demand(TokenKind::Param)?),
            [other] => return Err(Unreadable::UnknownType(other)),
        };
        Ok(Request { xid, body })
    }

    fn demand(&mut self, kind: TokenKind) -> Result<Demand, Unreadable> {
        let (id, count) = (i64::from_be_bytes(self.take()?), i32::from_be_bytes(self.take()?));
        let mut demand = Demand { kind, id, count, is_prioritized: false, values: Vec::new() };
        match kind {
            TokenKind::Flow => demand.is_prioritized = self.take().is_ok_and(|[flag]| flag != 0),
            TokenKind::Param => {
                for _ in 0..i32::from_be_bytes(self.take()?) {
                    demand.values.extend(self.value()?);
                }
            }
        }
        Ok(demand)
    }

    /// Like Java, it passes over a tag that it does not know.
    fn value(&mut self) -> Result<Option<String>, Unreadable> {
        let string;
        let value = match self.take()? {
            [0] => TokenValue::Int(i32::from_be_bytes(self.take()?)),
            [1] => TokenValue::Long(i64::from_be_bytes(self.take()?)),
            [2] => TokenValue::Byte(i8::from_be_bytes(self.take()?)),
            [3] => TokenValue::Double(f64::from_be_bytes(self.take()?)),
            [4] => TokenValue::Float(f32::from_be_bytes(self.take()?)),
            [5] => TokenValue::Short(i16::from_be_bytes(self.take()?)),
            [6] => TokenValue::Boolean(self.take()? != [0]),
            [7] => {
                string = text::from_bytes(self.sized()?);
                TokenValue::String(&string)
            }
            _ => return Ok(None),
        };
        Ok(Some(value.to_string()))
    }
}

/// The answer to a request for tokens. After any but the first three, the client judges the call itself.
#[derive(Debug, Clone, Copy)]
pub(super) enum Verdict {
    Pass { remaining: i32 },
    Blocked,
    Wait { millis: i32 },
    NoRule,
    Fail,
    TooManyRequests,
    BadRequest,
}

pub(super) enum Response {
    /// With the connections of the namespace, unless none was named.
    Ping(Option<i32>),
    Tokens(TokenKind, Verdict),
}

impl Response {
    pub(super) fn write(&self, xid: i32, bytes: &mut Vec<u8>) {
        let mut frame = |kind: u8, status: i8, fields: &[i32]| {
            bytes.extend((6 + size_of_val(fields) as u16).to_be_bytes());
            bytes.extend(xid.to_be_bytes());
            bytes.extend([kind, status.cast_unsigned()]);
            bytes.extend(fields.iter().flat_map(|field| field.to_be_bytes()));
        };
        let (kind, verdict) = match *self {
            Self::Ping(Some(connected)) => return frame(PING, 0, &[connected]),
            Self::Ping(None) => return frame(PING, -1, &[]),
            Self::Tokens(TokenKind::Flow, verdict) => (FLOW, verdict),
            Self::Tokens(TokenKind::Param, verdict) => (PARAM, verdict),
        };
        match verdict {
            Verdict::Pass { remaining } => frame(kind, 0, &[remaining, 0]),
            Verdict::Blocked => frame(kind, 1, &[0, 0]),
            Verdict::Wait { millis } => frame(kind, 2, &[0, millis]),
            Verdict::NoRule => frame(kind, 3, &[0, 0]),
            Verdict::Fail => frame(kind, -1, &[0, 0]),
            Verdict::TooManyRequests => frame(kind, -2, &[0, 0]),
            Verdict::BadRequest => frame(kind, -4, &[0, 0]),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn framed(payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u16).to_be_bytes(), payload].concat()
    }

    #[test]
    fn a_bad_frame_costs_only_itself_however_the_bytes_are_cut() {
        let param = |rest: &[u8]| framed(&[b"\0\0\0\x01\x02\0\0\0\0\0\0\0\x01\0\0\0\x01", rest].concat());
        let stream = [
            framed(&[1; 65_535]),
            param(b"\x7f\xff\xff\xff\x06\x01"),
            param(b"\0\0\0\x01\x07\x7f\xff\xff\xffann"),
            param(b"\0\0\0\x01\x07\xff\xff\xff\xffann"),
            framed(b"\0\0\0\x01\x03more"),
            framed(b"\0\0\0\x08\0\x7f\xff\xff\xffshop"),
            framed(b"\0\0\0\x09\0\0\0\0\x04shop"),
        ]
        .concat();
        let expected = [
            Err(Unreadable::TooLarge),
            Err(Unreadable::Truncated),
            Err(Unreadable::Truncated),
            Err(Unreadable::Truncated),
            Err(Unreadable::UnknownType(3)),
            Ok(Request { xid: 8, body: Body::Ping(None) }),
            Ok(Request { xid: 9, body: Body::Ping(Some(b"shop".into())) }),
        ];
        for size in [1, 7, 4096, stream.len()] {
            let (mut reader, mut requests) = (Reader::default(), Vec::new());
            for piece in stream.chunks(size) {
                reader.push(piece);
                requests.extend(std::iter::from_fn(|| reader.pop()));
                assert!(reader.held() <= MAX_PAYLOAD + 1);
            }
            assert_eq!(requests, expected, "in pieces of {size}");
        }
    }
}
