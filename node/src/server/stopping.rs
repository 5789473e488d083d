//! From SIGTERM to the end of the process, without an error at any client.

use std::time::Duration;

use circlet_consul::Serving;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;

use super::clients::Clients;
use crate::Error;

/// Clients hang up once their calls are answered. Those of the first release do not, and a call
/// that met a closed connection would end in doubt, so they are refused for this long.
const LINGER: Duration = Duration::from_millis(250);

/// How far the node is from stopping.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Running,
    HandingOver,
    Left,
}

pub(super) struct Signals([Signal; 2]);

impl Signals {
    pub(super) fn catch() -> Result<Self, Error> {
        let catch = |kind| signal(kind).map_err(|cause| Error::system("catch signals", cause));
        // A file that may grow no further must fail a write, as a full disk does, and not kill.
        let _ = catch(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
        Ok(Self([
            catch(SignalKind::terminate())?,
            catch(SignalKind::interrupt())?,
        ]))
    }

    /// Ends when the node may stop: after one signal and a hand-over, or at once after a second.
    pub(super) async fn stop(
        mut self,
        gateway: Option<Serving>,
        stage: &watch::Sender<Stage>,
        clients: &Clients,
    ) {
        self.next().await;
        tracing::info!("handing over; another signal stops the node at once");
        let handed_over = async {
            if let Some(gateway) = gateway {
                gateway.drain().await;
            }
            stage.send_replace(Stage::HandingOver);
            let _ = stage.subscribe().wait_for(|it| *it == Stage::Left).await;
            let _ = tokio::time::timeout(LINGER, clients.all_gone()).await;
        };
        tokio::select! {
            () = handed_over => {}
            () = self.next() => {}
        }
    }

    async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}
