//! The other answers of `ovs-vswitchd`'s control socket that reading the flow cache needs.

use std::collections::BTreeSet;
use std::net::IpAddr;

/// The lines that are indented under the heading of a datapath of this type.
fn section<'a>(answer: &'a str, kind: &'a str) -> Option<(&'a str, impl Iterator<Item = &'a str>)> {
    let mut lines = answer.lines().skip_while(move |line| line.split_once('@').is_none_or(|(own, _)| own != kind));
    let name = lines.next()?.split(':').next()?;
    Some((name, lines.take_while(|line| line.starts_with(char::is_whitespace)).map(str::trim)))
}

/// From `upcall/show`: the name of the datapath of this type, and how many entries it has.
pub fn size(answer: &str, kind: &str) -> Option<(String, usize)> {
    let (name, mut lines) = section(answer, kind)?;
    let (_, rest) = lines.find(|line| line.starts_with("flows"))?.split_once("(current ")?;
    Some((name.to_owned(), rest.split_once(')')?.0.parse().ok()?))
}

/// From `dpif/show`: the number in the datapath and the name of each interface, such as `tap0 2/4: (dummy)`.
pub fn ports(answer: &str, kind: &str) -> Vec<(u32, String)> {
    let port = |line: &str| {
        let (name, numbers) =
            line.split_once(": (").map_or(line.strip_suffix(':'), |it| Some(it.0))?.rsplit_once(' ')?;
        Some((numbers.split_once('/')?.1.parse().ok()?, name.to_owned()))
    };
    section(answer, kind).into_iter().flat_map(|(_, lines)| lines).filter_map(port).collect()
}

/// From `ovs/route/show`: the machine's own addresses that a tunnel from another machine could end at.
pub fn own_addresses(answer: &str) -> Vec<IpAddr> {
    let of_route = |line: &str| {
        let source = line.split_once(" SRC ").and_then(|(_, rest)| rest.split(' ').next()?.parse().ok());
        let destination = || line.split_whitespace().nth(1)?.split('/').next()?.parse().ok();
        [source, line.ends_with(" local").then(destination).flatten()]
    };
    let is_reachable = |address: &IpAddr| match address {
        IpAddr::V4(address) => !address.is_loopback() && !address.is_unspecified(),
        IpAddr::V6(address) => !address.is_loopback() && !address.is_unspecified() && !address.is_unicast_link_local(),
    };
    BTreeSet::from_iter(answer.lines().flat_map(of_route).flatten().filter(is_reachable)).into_iter().collect()
}
