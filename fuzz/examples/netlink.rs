//! What the kernel sends: a datagram, an answer of each family, and the key and the actions of an entry.
#![no_main]

use cemon_sources::datapath::{FlowCache, kernel};
use cemon_sources::netlink::{Device, datapath_of, each_answer, family_of, port_of};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut cache = FlowCache::default();
    each_answer(data, |answer| cache.list_kernel(0, answer)).ok();
    cache.list_kernel(0, data);
    let (values, masks) = data.split_at(data.len() / 2);
    std::hint::black_box((kernel::key(data, None), kernel::key(values, Some(masks)), kernel::effect(data)));
    std::hint::black_box((Device::decode(data), datapath_of(data), family_of(data), port_of(data), cache.finish(&[0])));
});
