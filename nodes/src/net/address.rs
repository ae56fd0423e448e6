//! Nodes' names, and where a coordinator listens.

use std::ffi::OsString;
use std::io;
use std::net::{IpAddr, Ipv4Addr, ToSocketAddrs};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// Debian gives a host's own name this address, which no other host can reach.
const PLACEHOLDER: Ipv4Addr = Ipv4Addr::new(127, 0, 1, 1);

/// Gives this host's name.
pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// `%n` is the node's name, and `%%` a percent sign.
pub(crate) fn for_node(pattern: &Path, node: &str) -> PathBuf {
    let (mut rest, mut path) = (pattern.as_os_str().as_encoded_bytes(), Vec::new());
    while !rest.is_empty() {
        let (part, length) = match rest {
            [b'%', b'n', ..] => (node.as_bytes(), 2),
            [b'%', b'%', ..] => (&rest[..1], 2),
            _ => (&rest[..1], 1),
        };
        path.extend(part);
        rest = &rest[length..];
    }
    OsString::from_vec(path).into()
}

/// Gives the address of `interface`, or else the one that `name` stands for.
pub(crate) fn listening_address(interface: Option<&str>, name: &str) -> io::Result<IpAddr> {
    if let Some(interface) = interface {
        let missing = format!("this host has no address on {interface} (nodes.interface)");
        return first_address(|name| name == interface)?.ok_or(io::Error::other(missing));
    }
    let all = (name, 0).to_socket_addrs().into_iter().flatten().map(|address| address.ip());
    match all.min_by_key(IpAddr::is_ipv6) {
        Some(address) if address == PLACEHOLDER => {
            Ok(first_address(|name| name != "lo")?.unwrap_or(address))
        }
        Some(address) => Ok(address),
        None => {
            Err(io::Error::other(format!("the name {name} has no address; set nodes.interface")))
        }
    }
}

fn first_address(is_wanted: impl Fn(&str) -> bool) -> io::Result<Option<IpAddr>> {
    let wanted = nix::ifaddrs::getifaddrs()?.filter(|entry| is_wanted(&entry.interface_name));
    let addresses = wanted.filter_map(|entry| {
        let address = entry.address?;
        let six =
            address.as_sockaddr_in6().map(|a| a.ip()).filter(|ip| !ip.is_unicast_link_local());
        address.as_sockaddr_in().map(|a| IpAddr::V4(a.ip())).or(six.map(IpAddr::V6))
    });
    Ok(addresses.min_by_key(IpAddr::is_ipv6))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_name_and_a_doubled_percent_sign_are_replaced() {
        assert_eq!(for_node("/%n/%%n/5%x%".as_ref(), "n1"), Path::new("/n1/%n/5%x%"));
    }

    #[test]
    fn an_interface_outranks_the_name() {
        assert_eq!(listening_address(Some("lo"), "192.0.2.1").unwrap(), Ipv4Addr::LOCALHOST);
        assert!(
            listening_address(Some("absent0"), "").unwrap_err().to_string().contains("absent0")
        );
    }
}
