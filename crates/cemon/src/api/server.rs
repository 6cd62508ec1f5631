//! Serves HTTP, plain or over TLS, within limits that no client can stretch.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1::Builder;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};

use super::access::Access;

/// The most connections that are served at once. More wait in the listener's backlog.
const CONNECTIONS: usize = 256;
/// The bytes of a request's line and headers, and the time for them. An idle connection is closed after that too.
const HEAD: usize = 32 << 10;
const HEAD_TIME: Duration = Duration::from_secs(10);
/// How long a client may leave an answer unread.
#[cfg(target_os = "linux")]
const STALL: Duration = Duration::from_secs(30);

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router) {
    let mut builder = Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIME).max_buf_size(HEAD);
    if let Err(error) = builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)).await {
        tracing::debug!("an HTTP connection has ended: {error}");
    }
}

pub(crate) async fn serve(listener: TcpListener, router: Router, access: watch::Receiver<Access>) {
    let places = Arc::new(Semaphore::new(CONNECTIONS));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!("cannot accept an HTTP connection: {error}");
                sleep(Duration::from_secs(1)).await;
                continue;
            }
        };
        stream.set_nodelay(true).ok();
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(STALL)).ok();
        let (router, tls) = (router.clone(), access.borrow().tls.clone());
        tokio::spawn(async move {
            match tls {
                None => converse(stream, router).await,
                Some(tls) => match timeout(HEAD_TIME, tls.accept(stream)).await.unwrap_or_else(|late| Err(late.into()))
                {
                    Ok(stream) => converse(stream, router).await,
                    Err(error) => tracing::debug!("no TLS connection with an HTTP client: {error}"),
                },
            }
            drop(place);
        });
    }
}
