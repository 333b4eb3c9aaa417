//! Addresses to listen on.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};

/// Reads `HOST:PORT`. A port alone, with or without its colon, is on 127.0.0.1.
pub(crate) fn parse(text: &str) -> Result<SocketAddr, String> {
    if let Ok(port) = text.strip_prefix(':').unwrap_or(text).parse() {
        return Ok(loopback(port));
    }
    let found = text.to_socket_addrs().map_err(|error| format!("{error}; give HOST:PORT or a port"))?;
    // `localhost` may be ::1 first, where clients of 127.0.0.1 would find nothing.
    found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "the host has no address".to_owned())
}

pub(crate) fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

pub(crate) fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loopback_is_known_in_any_spelling() {
        let addresses = ["127.0.0.1:1", "[::1]:1", "[::ffff:127.0.0.1]:1", "0.0.0.0:1", "[::]:1"];
        assert_eq!(addresses.map(|it| is_loopback(it.parse().unwrap())), [true, true, true, false, false]);
    }

    #[test]
    fn an_address_without_a_host_is_on_loopback() {
        for text in ["8080", ":8080", "127.0.0.1:8080"] {
            assert_eq!(parse(text), Ok(loopback(8080)));
        }
        assert_eq!(parse("[::1]:80").unwrap().to_string(), "[::1]:80");
        assert!(parse("127.0.0.1").unwrap_err().ends_with("give HOST:PORT or a port"));
    }
}
