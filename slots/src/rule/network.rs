//! Networks, as rules write them.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};
use sluicegate_core::Key;

/// The bits before an IPv4 address that is written as IPv6.
const MAPPED_PREFIX: u8 = 96;

/// A network or a single address, in any spelling.
pub(crate) fn parse_network(text: &str) -> Option<IpNet> {
    let text = text.trim();
    let network = text.parse().ok().or_else(|| Key::from(text).address().map(IpNet::from))?;
    match (network.addr().to_canonical(), network) {
        (IpAddr::V4(address), IpNet::V6(mapped)) if mapped.prefix_len() >= MAPPED_PREFIX => {
            Some(Ipv4Net::new(address, mapped.prefix_len() - MAPPED_PREFIX).ok()?.trunc().into())
        }
        _ => Some(network.trunc()),
    }
}
