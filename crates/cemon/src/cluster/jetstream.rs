//! The buckets and the stream of a cluster. Whichever instance comes first makes them.
//!
//! Each name and subject has the number of its format in it, so releases never read what they cannot understand.
//! Format 1 is that of the election and the readings, and format 2 that of the roster, the calls and the minutes.

use std::time::Duration;

use async_nats::jetstream::context::CreateStreamErrorKind;
use async_nats::jetstream::stream::{Config, DiscardPolicy, Stream};
use async_nats::jetstream::{self, Context, ErrorCode, kv};
use async_nats::{Client, Error};

use super::Membership;
use super::connection::TIMEOUT;

pub(super) fn context(client: &Client, membership: &Membership) -> Context {
    let mut context = match &membership.domain {
        Some(domain) => jetstream::with_domain(client.clone(), domain),
        None => jetstream::new(client.clone()),
    };
    context.set_timeout(TIMEOUT);
    context
}

/// Finds or makes a stream. Unless told otherwise it has three copies, or one if the server has no peers. A server's own
/// word on that does not do, since a leaf node calls itself a cluster.
pub(super) async fn stream(context: &Context, membership: &Membership, config: Config) -> Result<Stream, Error> {
    let open = |num_replicas| context.get_or_create_stream(Config { num_replicas, ..config.clone() });
    let is_alone = |kind| match kind {
        CreateStreamErrorKind::JetStream(error) => error.error_code() == ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED,
        _ => false,
    };
    match open(membership.replicas.unwrap_or(3)).await {
        Err(error) if membership.replicas.is_none() && is_alone(error.kind()) => Ok(open(1).await?),
        result => Ok(result?),
    }
}

/// Finds or makes the bucket of a format. Its values expire when they have not been written for the time `kept`.
pub(super) async fn bucket(
    client: &Client,
    membership: &Membership,
    format: u8,
    kept: Duration,
) -> Result<kv::Store, Error> {
    let (context, name) = (context(client, membership), format!("{}_{format}", membership.cluster));
    // A bucket is a stream of this shape. The client's own call to make one fails on servers before 2.10.
    let values = Config {
        name: format!("KV_{name}"),
        subjects: vec![format!("$KV.{name}.>")],
        max_messages_per_subject: 1,
        max_age: kept,
        discard: DiscardPolicy::New,
        allow_rollup: true,
        deny_delete: true,
        ..Default::default()
    };
    stream(&context, membership, values).await?;
    Ok(context.get_key_value(name).await?)
}
