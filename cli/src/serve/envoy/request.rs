//! What Envoy asks. Its messages call their values strings, but hold a header's bytes as they came, so the generated
//! types, which insist on UTF-8, cannot read them.

use std::borrow::Cow;
use std::sync::Once;

use envoy_types::pb::envoy::extensions::common::ratelimit::v3::rate_limit_descriptor::RateLimitOverride;
use envoy_types::pb::envoy::r#type::v3::RateLimitUnit;
use hyper::body::Bytes;
use prost::encoding::{DecodeContext, decode_key, skip_field};
use prost::{DecodeError, Message};
use sluicegate_datasource::EnvoyUnit;

use crate::description::Description;
use crate::serve::check::MAX_VALUES;
use crate::serve::text;

const MAX_DESCRIPTORS: usize = 64;
/// Each descriptor's resource holds a copy of it.
const MAX_DOMAIN_BYTES: usize = 4 << 10;
/// Envoy drops a descriptor with more hits, so a greater number is no report of usage.
const MAX_USAGE: u32 = 1_000_000_000;

/// `RateLimitRequest`, with its descriptors still encoded.
#[derive(Message)]
struct Envelope {
    #[prost(bytes = "bytes", tag = "1")]
    domain: Bytes,
    #[prost(bytes = "bytes", repeated, tag = "2")]
    descriptors: Vec<Bytes>,
    #[prost(uint32, tag = "3")]
    hits_addend: u32,
}

/// `RateLimitDescriptor`.
#[derive(Message)]
pub(super) struct Descriptor {
    #[prost(message, repeated, tag = "1")]
    entries: Vec<Entry>,
    #[prost(message, optional, tag = "2")]
    limit: Option<RateLimitOverride>,
    #[prost(message, optional, tag = "3")]
    hits_addend: Option<u64>,
    #[prost(bool, tag = "4")]
    pub(super) is_negative_hits: bool,
}

#[derive(Message)]
struct Entry {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    value: Bytes,
}

pub(in crate::serve) struct Request {
    pub(super) domain: Bytes,
    pub(super) descriptors: Vec<Descriptor>,
    hits_addend: u32,
}

impl Request {
    pub(in crate::serve) fn decode(message: Bytes) -> Result<Self, String> {
        if !(1..=MAX_DESCRIPTORS).contains(&count_fields(&message, 2).map_err(unreadable)?) {
            return Err(format!("a request must have from 1 to {MAX_DESCRIPTORS} descriptors"));
        }
        let Envelope { domain, descriptors, hits_addend } = Envelope::decode(message).map_err(unreadable)?;
        if domain.is_empty() {
            return Err("the domain is empty".to_owned());
        }
        if domain.len() > MAX_DOMAIN_BYTES {
            return Err(format!("the domain is longer than {MAX_DOMAIN_BYTES} bytes"));
        }
        let descriptors = descriptors.into_iter().map(descriptor).collect::<Result<_, _>>()?;
        Ok(Self { domain, descriptors, hits_addend })
    }

    pub(super) fn hits(&self, descriptor: &Descriptor) -> u64 {
        descriptor.hits_addend.unwrap_or(self.hits_addend.max(1).into())
    }

    /// The domain and each `generic_key` make up the resource. Any other entry is a key, and the next argument.
    pub(super) fn describe<'a>(&'a self, descriptor: &'a Descriptor) -> Description<'a> {
        if descriptor.limit.is_some() {
            static WARNING: Once = Once::new();
            WARNING.call_once(|| {
                tracing::warn!("a descriptor's `limit` is ignored in a domain with native rules")
            });
        }
        let mut description =
            Description { resource: text::from_bytes(&self.domain), ..Description::default() };
        for entry in &descriptor.entries {
            let value = text::from_bytes(&entry.value);
            match &*entry.key {
                b"generic_key" => description.resource.to_mut().extend(["/", &value]),
                b"origin" => description.origin = value,
                b"entrance" => description.entrance = value,
                name => {
                    description.keys.push((text::from_bytes(name), value.clone()));
                    description.args.push(Some(value));
                }
            }
        }
        text::unmap_addresses(&mut description);
        description
    }
}

impl Descriptor {
    pub(super) fn entries(&self) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
        self.entries.iter().map(|entry| (text::from_bytes(&entry.key), text::from_bytes(&entry.value)))
    }

    /// Its own hits, which may report what a response has cost. Envoy marks such a report in no other way.
    pub(super) fn usage(&self) -> Option<u32> {
        self.hits_addend?.try_into().ok().filter(|hits| (1..=MAX_USAGE).contains(hits))
    }

    /// The limit that it brings, unless that has no known unit.
    pub(super) fn own_limit(&self) -> Option<(u32, EnvoyUnit)> {
        let limit = self.limit?;
        let unit = match limit.unit() {
            RateLimitUnit::Second => EnvoyUnit::Second,
            RateLimitUnit::Minute => EnvoyUnit::Minute,
            RateLimitUnit::Hour => EnvoyUnit::Hour,
            RateLimitUnit::Day => EnvoyUnit::Day,
            RateLimitUnit::Month => EnvoyUnit::Month,
            RateLimitUnit::Year => EnvoyUnit::Year,
            RateLimitUnit::Unknown => {
                static WARNING: Once = Once::new();
                WARNING
                    .call_once(|| tracing::warn!("a descriptor's `limit` is ignored if its unit is unknown"));
                return None;
            }
        };
        Some((limit.requests_per_unit, unit))
    }
}

fn descriptor(message: Bytes) -> Result<Descriptor, String> {
    if count_fields(&message, 1).map_err(unreadable)? > MAX_VALUES {
        return Err(format!("a descriptor may have at most {MAX_VALUES} entries"));
    }
    let descriptor = Descriptor::decode(message).map_err(unreadable)?;
    if descriptor.is_negative_hits {
        static WARNING: Once = Once::new();
        WARNING.call_once(|| tracing::warn!("a descriptor's negative hits refund nothing"));
    }
    Ok(descriptor)
}

/// Lists are counted before they are decoded, since an item of two bytes would take dozens in memory.
fn count_fields(mut message: &[u8], wanted: u32) -> Result<usize, DecodeError> {
    let mut count = 0;
    while !message.is_empty() {
        let (tag, wire_type) = decode_key(&mut message)?;
        skip_field(wire_type, tag, &mut message, DecodeContext::default())?;
        count += usize::from(tag == wanted);
    }
    Ok(count)
}

fn unreadable(error: DecodeError) -> String {
    error.to_string()
}
