//! The stream through which the members' minutes go to the archive.
//!
//! It is a work queue: it keeps a message until the archive has acknowledged it, and refuses new ones while it is full.

use std::convert::Infallible;
use std::time::Duration;

use async_nats::Error;
use async_nats::jetstream::consumer::pull;
use async_nats::jetstream::stream::{Config, DiscardPolicy, RetentionPolicy};
use futures_util::StreamExt;

use super::{Cluster, jetstream, packing};

const MOST_BYTES: i64 = 256 << 20;
/// A message that the archive has not acknowledged comes again after this time.
const REDELIVERED: Duration = Duration::from_secs(20);
/// The messages that the archive takes at once, and how long it waits for them.
const BATCH: (usize, Duration) = (32, Duration::from_secs(1));

impl Cluster {
    fn subject_of_minutes(&self) -> String {
        format!("{}.minutes.2", self.membership.cluster)
    }

    /// Returns once the stream has stored the message.
    pub(crate) async fn publish_minute(&self, message: &[u8]) -> Result<(), Error> {
        let context = jetstream::context(&self.client.borrow().clone()?, &self.membership);
        context.publish(self.subject_of_minutes(), packing::compress(message).into()).await?.await?;
        Ok(())
    }

    /// Makes the stream if need be, and hands its messages to `keep`. That says which of them are done with, and the others come again.
    pub(crate) async fn consume_minutes<F: Future<Output = Vec<bool>>>(
        &self,
        keep: impl Fn(Vec<Option<Vec<u8>>>) -> F,
    ) -> Result<Infallible, Error> {
        let mut client = self.client.subscribe();
        let context = jetstream::context(&client.borrow_and_update().clone()?, &self.membership);
        let config = Config {
            name: format!("{}_2_minutes", self.membership.cluster),
            subjects: vec![self.subject_of_minutes()],
            retention: RetentionPolicy::WorkQueue,
            discard: DiscardPolicy::New,
            max_bytes: MOST_BYTES,
            ..Default::default()
        };
        let reader = pull::Config {
            durable_name: Some("archive".to_owned()),
            ack_wait: REDELIVERED,
            max_ack_pending: -1,
            ..Default::default()
        };
        let stream = jetstream::stream(&context, &self.membership, config).await?;
        let consumer = stream.get_or_create_consumer("archive", reader).await?;
        while !client.has_changed()? {
            let batch = consumer.batch().max_messages(BATCH.0).expires(BATCH.1).messages().await?;
            let messages = batch.collect::<Vec<_>>().await.into_iter().collect::<Result<Vec<_>, _>>()?;
            let done = keep(messages.iter().map(|message| packing::expand(&message.payload)).collect()).await;
            for (message, _) in messages.into_iter().zip(done).filter(|(_, is_done)| *is_done) {
                message.ack().await?;
            }
        }
        Err("the connection has broken".into())
    }
}
