//! A watch that goes on between the operations that ask for its news.

use std::ops::Range;
use std::time::Duration;

use circlet_checker::Value;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::Failure;

/// How long a `watch` waits if there is no news.
const PATIENCE: Duration = Duration::from_millis(100);
const MOST_STATES: usize = 256;

/// Takes each state of the range, or the failure that ends the watch.
pub(crate) type Sender = mpsc::Sender<Result<Value, Failure>>;

/// A client's one watch.
#[derive(Default)]
pub(crate) struct Feed(Option<Open>);

struct Open {
    keys: Range<i64>,
    states: mpsc::Receiver<Result<Value, Failure>>,
    _task: AbortOnDropHandle<()>,
}

impl Feed {
    /// The states since the last call. If that was for other keys, `follow` begins a new watch.
    pub(crate) async fn news<F: Future<Output = Result<(), Failure>> + Send + 'static>(
        &mut self,
        keys: Range<i64>,
        follow: impl FnOnce(Range<i64>, Sender) -> F,
    ) -> Result<Vec<Value>, Failure> {
        let kept = self.0.take().filter(|open| open.keys == keys);
        let open = self.0.insert(kept.unwrap_or_else(|| {
            let (sender, states) = mpsc::channel(MOST_STATES);
            let followed = follow(keys.clone(), sender.clone());
            let task = tokio::spawn(async move {
                if let Err(failure) = followed.await {
                    let _ = sender.send(Err(failure)).await;
                }
            });
            let _task = AbortOnDropHandle::new(task);
            Open {
                keys,
                states,
                _task,
            }
        }));
        let mut news = Vec::new();
        let _ = timeout(PATIENCE, open.states.recv_many(&mut news, MOST_STATES)).await;
        // A watch that has ended must end its process too, whatever the cause.
        let states: Result<_, _> = news.into_iter().collect();
        states.map_err(|failure| match failure {
            Failure::Definite(text) | Failure::Unsupported(text) => Failure::Indefinite(text),
            other => other,
        })
    }
}
