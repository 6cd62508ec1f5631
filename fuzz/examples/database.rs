//! What an OVSDB server sends, in pieces, to the follower of each of the two databases.
#![no_main]

use cemon_sources::ovsdb::{Monitor, Southbound, Vswitch};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (mut vswitch, mut southbound) = (Monitor::<Vswitch>::default(), Monitor::<Southbound>::default());
    data.chunks(97).try_for_each(|piece| vswitch.receive(piece).and(southbound.receive(piece)).map(drop)).ok();
    let inventory = vswitch.replica.bridges(&[]).inventory;
    assert!(inventory.links.as_flattened().iter().all(|end| inventory.ports.contains_key(end)));
    std::hint::black_box((southbound.replica.network(), southbound.replica.pipelines()));
});
