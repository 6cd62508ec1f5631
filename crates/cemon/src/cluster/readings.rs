//! Passes readings between instances that share switches.
//!
//! They go as plain messages. A reading is of use only until the next, and JetStream would hold them up while its servers
//! elect a leader.

use std::sync::Arc;

use async_nats::{Client, Error};
use futures_util::StreamExt;
use tokio::sync::{Semaphore, mpsc};

use super::Cluster;
use crate::driver::Handle;

/// Messages that may wait to be sent, and those that may wait for the engine. More are dropped: the next round makes up
/// for them.
pub(crate) const QUEUE: usize = 256;

pub(super) async fn exchange(
    cluster: &Cluster,
    client: &Client,
    handle: &Handle,
    outbox: &mut mpsc::Receiver<Vec<u8>>,
) -> Result<(), Error> {
    let subject = |id: &str| format!("{}.readings.1.{id}", cluster.membership.cluster);
    let (own, inbox, mut agreement) =
        (subject(&cluster.id), Arc::new(Semaphore::new(QUEUE)), cluster.agreement.subscribe());
    loop {
        agreement.wait_for(|it| it.takes_part).await?;
        let mut readings = client.subscribe(subject("*")).await?;
        while agreement.borrow_and_update().takes_part {
            tokio::select! {
                message = readings.next() => {
                    let (message, now) = (message.ok_or("the subscription has ended")?, handle.clock.now());
                    let is_news = *message.subject != *own && !message.payload.is_empty();
                    if let Some(place) = Arc::clone(&inbox).try_acquire_owned().ok().filter(|_| is_news) {
                        handle.tell(move |engine| {
                            if !engine.member().hear(now, &message.payload) {
                                tracing::debug!("another instance's readings cannot be read");
                            }
                            drop(place);
                        });
                    }
                }
                Some(readings) = outbox.recv() => client.publish(own.clone(), readings.into()).await?,
                _ = agreement.changed() => {}
            }
        }
    }
}
