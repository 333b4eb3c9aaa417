use std::borrow::Cow;
use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use arrayvec::{ArrayString, ArrayVec};

/// The value of a call's key or argument: text, an integer, a boolean, an address, or `None` for no value.
///
/// Values are compared as text, so `7` and `"7"` are the same key.
#[derive(Debug, Clone)]
pub struct Key<'a>(Value<'a>);

#[derive(Debug, Clone)]
enum Value<'a> {
    Absent,
    Borrowed(&'a str),
    Owned(Box<str>),
    Signed(i64),
    Unsigned(u64),
    Address(IpAddr),
    /// With the length of the prefix that its IPv6 network has.
    Client(IpAddr, u8),
}

/// Supplies keys only when a rule asks for them, as the HTTP layers do with `http.ip`.
pub trait KeySource: Sync {
    /// The value of the key of this name, if there is one. It may be asked several times for one call.
    fn key(&self, name: &str) -> Option<Key<'_>>;
}

impl std::fmt::Debug for dyn KeySource + '_ {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("KeySource")
    }
}

/// Room to spell out a [`Key`] without allocating.
#[derive(Debug, Clone)]
pub struct KeyText(ArrayString<46>);

impl Default for KeyText {
    #[inline]
    fn default() -> Self {
        Self(ArrayString::new())
    }
}

impl KeyText {
    /// A network in its usual spelling.
    #[doc(hidden)]
    pub fn spell_network(&mut self, address: IpAddr, prefix: u8) -> &str {
        self.spell_address(address);
        // The longest network fits, so writing cannot fail.
        _ = write!(self.0, "/{prefix}");
        &self.0
    }

    /// An address in its usual spelling.
    #[doc(hidden)]
    pub fn spell_address(&mut self, address: IpAddr) -> &str {
        self.0.clear();
        match address.to_canonical() {
            // Several times quicker than formatting it.
            IpAddr::V4(address) => {
                for (index, octet) in address.octets().into_iter().enumerate() {
                    let mut push = |byte: u8| _ = self.0.try_push(char::from(byte & 0x7f));
                    if index > 0 {
                        push(b'.');
                    }
                    if octet >= 100 {
                        push(b'0' + octet / 100);
                    }
                    if octet >= 10 {
                        push(b'0' + octet / 10 % 10);
                    }
                    push(b'0' + octet % 10);
                }
            }
            // The longest address fits, so writing cannot fail.
            IpAddr::V6(address) => _ = write!(self.0, "{address}"),
        }
        &self.0
    }
}

impl Key<'_> {
    /// A client's address. Conditions and overrides see all of it, and `by` counts IPv6 addresses together that agree in
    /// the first `ipv6_prefix` bits, since one client has a whole network.
    pub fn client(address: IpAddr, ipv6_prefix: u8) -> Self {
        Self(Value::Client(address, ipv6_prefix))
    }

    /// The value as an address, if it is one in any spelling.
    #[doc(hidden)]
    pub fn address(&self) -> Option<IpAddr> {
        let parse = |text: &str| {
            let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
            bare.parse().ok()
        };
        let address: IpAddr = match &self.0 {
            Value::Address(address) | Value::Client(address, _) => *address,
            Value::Borrowed(text) => parse(text)?,
            Value::Owned(text) => parse(text)?,
            Value::Absent | Value::Signed(_) | Value::Unsigned(_) => return None,
        };
        Some(address.to_canonical())
    }

    #[doc(hidden)]
    #[inline]
    pub fn client_prefix(&self) -> Option<u8> {
        if let Value::Client(_, prefix) = self.0 { Some(prefix) } else { None }
    }

    #[doc(hidden)]
    #[inline]
    pub fn is_absent(&self) -> bool {
        matches!(self.0, Value::Absent)
    }

    /// The value as text, unless it is absent.
    #[inline(always)]
    pub fn text<'t>(&'t self, room: &'t mut KeyText) -> Option<&'t str> {
        match &self.0 {
            Value::Borrowed(text) => Some(text),
            _ => self.spell(room),
        }
    }

    fn spell<'t>(&'t self, room: &'t mut KeyText) -> Option<&'t str> {
        room.0.clear();
        match &self.0 {
            Value::Absent => return None,
            Value::Borrowed(text) => return Some(text),
            Value::Owned(text) => return Some(text),
            Value::Signed(number) => room.0.write_str(itoa::Buffer::new().format(*number)).ok()?,
            Value::Unsigned(number) => room.0.write_str(itoa::Buffer::new().format(*number)).ok()?,
            Value::Address(address) | Value::Client(address, _) => return Some(room.spell_address(*address)),
        }
        Some(&room.0)
    }
}

macro_rules! key_from {
    ($($value:ident: $($type:ty),+ => $repr:expr;)*) => {$($(
        impl<'a> From<$type> for Key<'a> {
            #[inline]
            fn from($value: $type) -> Self {
                Self($repr)
            }
        }
    )+)*};
}

key_from! {
    text: &'a str, &'a String => Value::Borrowed(text);
    text: String => Value::Owned(text.into());
    number: i8, i16, i32, i64, isize => Value::Signed(number as i64);
    number: u8, u16, u32, u64, usize => Value::Unsigned(number as u64);
    flag: bool => Value::Borrowed(if flag { "true" } else { "false" });
    address: IpAddr => Value::Address(address);
    address: Ipv4Addr, Ipv6Addr => Value::Address(address.into());
}

impl<'a> From<Cow<'a, str>> for Key<'a> {
    fn from(text: Cow<'a, str>) -> Self {
        match text {
            Cow::Borrowed(text) => text.into(),
            Cow::Owned(text) => text.into(),
        }
    }
}

impl<'a, T: Into<Self>> From<Option<T>> for Key<'a> {
    #[inline]
    fn from(value: Option<T>) -> Self {
        value.map_or(Self(Value::Absent), Into::into)
    }
}

type Named<'a> = (Option<&'a str>, Key<'a>);

/// A call's keys, which have a name, and its arguments, which have none.
///
/// Not a `SmallVec`, which would make the lifetime of a call invariant.
#[derive(Debug, Clone)]
pub(crate) struct Values<'a> {
    first: ArrayVec<Named<'a>, 4>,
    rest: Vec<Named<'a>>,
}

impl<'a> Values<'a> {
    pub(super) const NONE: Self = Self { first: ArrayVec::new_const(), rest: Vec::new() };

    /// Unlike a copy of [`NONE`](Self::NONE), this writes nothing to the unused places.
    #[inline(always)]
    pub(super) fn new() -> Self {
        Self { first: ArrayVec::new(), rest: Vec::new() }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, name: Option<&'a str>, key: Key<'a>) {
        if self.first.is_full() { self.rest.push((name, key)) } else { self.first.push((name, key)) }
    }

    #[inline]
    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = &Named<'a>> {
        self.first.iter().chain(&self.rest)
    }
}
