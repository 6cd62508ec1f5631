//! The bucket and the stream of a cluster. Whichever instance comes first makes them.

use std::time::Duration;

use async_nats::jetstream::consumer::DeliverPolicy;
use async_nats::jetstream::consumer::push::{Ordered, OrderedConfig};
use async_nats::jetstream::stream::{DiscardPolicy, StorageType};
use async_nats::jetstream::{self, kv, stream};
use async_nats::{Client, Error};

use super::Membership;

/// How long the server has to answer.
pub(super) const TIMEOUT: Duration = Duration::from_secs(2);
/// Values in the bucket expire after this time. Those that still hold are written again before then.
pub(super) const KEPT: Duration = Duration::from_secs(60);
/// The age and the bytes up to which the stream keeps readings. A reading is of use only until the next, so this covers
/// just a short interruption.
const READINGS: (Duration, i64) = (Duration::from_secs(5), 128 << 20);

pub(super) struct Channels {
    pub(super) bucket: kv::Store,
    pub(super) changes: kv::Watch,
    pub(super) readings: Ordered,
}

/// The subject for an instance's readings. The number in it is the format's version, so releases with different formats
/// make separate clusters.
pub(super) fn subject(membership: &Membership, id: &str) -> String {
    format!("{}.readings.1.{id}", membership.cluster)
}

fn name(membership: &Membership) -> String {
    format!("{}_1", membership.cluster)
}

/// The bucket, if it is there.
pub(super) async fn bucket(client: Client, membership: &Membership) -> Result<kv::Store, Error> {
    Ok(jetstream::new(client).get_key_value(name(membership)).await?)
}

pub(super) async fn open(client: &Client, membership: &Membership) -> Result<Channels, Error> {
    let mut context = jetstream::new(client.clone());
    context.set_timeout(TIMEOUT);
    let num_replicas = membership.replicas.unwrap_or(if client.server_info().cluster.is_some() { 3 } else { 1 });
    let name = name(membership);
    // A bucket is a stream of this shape. The client's own call to make one fails on servers before 2.10.
    let values = stream::Config {
        name: format!("KV_{name}"),
        subjects: vec![format!("$KV.{name}.>")],
        max_messages_per_subject: 1,
        max_age: KEPT,
        discard: DiscardPolicy::New,
        allow_rollup: true,
        deny_delete: true,
        num_replicas,
        ..Default::default()
    };
    context.get_or_create_stream(values).await?;
    let bucket = context.get_key_value(&name).await?;
    let config = stream::Config {
        name,
        subjects: vec![subject(membership, "*")],
        storage: StorageType::Memory,
        max_age: READINGS.0,
        max_bytes: READINGS.1,
        num_replicas,
        ..Default::default()
    };
    let (deliver_subject, deliver_policy) = (client.new_inbox(), DeliverPolicy::New);
    let consumer = OrderedConfig { deliver_subject, deliver_policy, ..Default::default() };
    let readings = context.get_or_create_stream(config).await?.create_consumer(consumer).await?.messages().await?;
    Ok(Channels { changes: bucket.watch_all().await?, bucket, readings })
}
