//! The kinds of value that input files share. An error is a cause, without a place.

use std::net::IpAddr;

use ipnet::IpNet;

use super::quote;

/// A port number. Spreadsheets and graph libraries write whole numbers as `2.0`.
pub(super) fn port(text: &str) -> Result<u32, String> {
    let whole = text.split_once(['.', ',']).filter(|(_, zeros)| matches!(*zeros, "0" | "00"));
    let number = whole.map_or(text, |(whole, _)| whole).parse().ok();
    number.filter(|&port| port < 0xffff_ff00).ok_or_else(|| format!("{} is not a port number", quote(text)))
}

pub(super) fn weight(text: &str) -> Result<f64, String> {
    let weight = decimal(text)?.filter(|weight| (1e-9..=1e15).contains(weight));
    weight.ok_or_else(|| format!("{} is not a weight: it must be a number above 0", quote(text)))
}

/// Reads a rate in bits per second: `2000000`, `2M`, `1.5 Gbit/s`, `100Mbps`.
pub fn parse_rate(text: &str) -> Result<f64, String> {
    let lower = text.trim().to_ascii_lowercase();
    let number = ["bit/s", "bps", "b/s", "bit"].iter().find_map(|unit| lower.strip_suffix(unit)).unwrap_or(&lower);
    let scaled = [('k', 1e3), ('m', 1e6), ('g', 1e9), ('t', 1e12)];
    let (number, scale) =
        scaled.iter().find_map(|&(prefix, scale)| Some((number.strip_suffix(prefix)?, scale))).unwrap_or((number, 1.0));
    let in_bytes = text.contains("B/s") || text.contains("Bps");
    let rate = decimal(number.trim())?
        .map(|number| number * scale)
        .filter(|rate| *rate > 0.0 && rate.is_finite() && !in_bytes);
    rate.ok_or_else(|| format!("{} is not a rate in bits per second, such as 100M or 10G", quote(text)))
}

/// A number with a decimal point or comma.
fn decimal(text: &str) -> Result<Option<f64>, String> {
    if text.split_once(',').is_some_and(|(_, after)| after.len() == 3) {
        return Err(format!(
            "in {} the comma may mark thousands or decimals; write the number without it",
            quote(text)
        ));
    }
    Ok(text.replacen(',', ".", 1).parse().ok())
}

/// Reads an IP prefix, or an address as the prefix that holds only it.
pub fn parse_prefix(text: &str) -> Result<IpNet, String> {
    let net = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    net.map(|net| net.trunc())
        .map_err(|_| format!("{} is not an IP address or prefix, such as 10.0.1.0/24", quote(text)))
}

pub(super) fn yes_or_no(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "yes" | "y" | "true" | "1" => Ok(true),
        "no" | "n" | "false" | "0" => Ok(false),
        _ => Err(format!("{} is neither yes nor no", quote(text))),
    }
}
