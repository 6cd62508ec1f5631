//! `--collect-from`, and `[[exporters]]` in the configuration file.

use std::collections::BTreeMap;
use std::num::NonZeroU32;

use cemon_openflow::PortNo;
use cemon_plan::input::parse_prefix;
use cemon_sources::export::{Bytes, NamedExporter};
use ipnet::IpNet;
use serde::Deserialize;

use crate::base::values::{choice, dpid};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Keys {
    address: String,
    id: Option<u32>,
    switch: Option<String>,
    #[serde(default)]
    ports: BTreeMap<String, u32>,
    sampling: Option<NonZeroU32>,
    bytes: Option<String>,
}

pub(super) fn senders(text: &str) -> Result<IpNet, String> {
    parse_prefix(text.trim())
        .map_err(|_| "expected an IP address or a prefix without a port, such as 192.0.2.0/24".to_owned())
}

impl TryFrom<Keys> for NamedExporter {
    type Error = String;

    fn try_from(keys: Keys) -> Result<Self, String> {
        let named = |key: &'static str| move |cause| format!("{key}: {cause}");
        let port = |(index, &port): (&String, &u32)| match index.trim().parse() {
            Ok(index) => Ok((index, PortNo(port))),
            Err(_) => Err(format!("ports: {index:?} is not the number of an interface")),
        };
        if !keys.ports.is_empty() && keys.switch.is_none() {
            return Err("ports needs a switch".to_owned());
        }
        let bytes = keys.bytes.map(|text| choice(text.trim(), &[("frame", Bytes::Frame), ("ip", Bytes::Ip)]));
        Ok(Self {
            addresses: senders(&keys.address).map_err(named("address"))?,
            id: keys.id,
            switch: keys.switch.map(|text| dpid(text.trim())).transpose().map_err(named("switch"))?,
            ports: keys.ports.iter().map(port).collect::<Result<_, _>>()?,
            sampling: keys.sampling.map(NonZeroU32::get),
            bytes: bytes.transpose().map_err(named("bytes"))?,
        })
    }
}
