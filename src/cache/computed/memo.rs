//! The one current result of a large computation, such as a merged aggregate.

use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use tokio::sync::Mutex;

use crate::{
    digest::Digest,
    upstream::Failure,
    work::{self, Aborted},
};

/// Keeps a result beside the memory budget until it is asked for with other inputs. A failure is
/// kept like a result.
pub struct Memo<V> {
    built: Arc<ArcSwap<Built<V>>>,
    /// Held while a result is built.
    building: Arc<Mutex<()>>,
}

struct Built<V> {
    inputs: Digest,
    result: Result<V, Failure>,
}

impl<V> Built<V> {
    fn nothing() -> Arc<Self> {
        Arc::new(Self {
            inputs: Digest::default(),
            result: Err(Aborted.into()),
        })
    }
}

/// A result of a [`Memo`]. Threads that read it share no reference count.
pub struct Memoized<V>(Guard<Arc<Built<V>>>);

impl<V> Memoized<V> {
    pub fn value(&self) -> Result<&V, Failure> {
        self.0.result.as_ref().map_err(Failure::clone)
    }
}

impl<V> Default for Memo<V> {
    fn default() -> Self {
        Self {
            built: Arc::new(ArcSwap::new(Built::nothing())),
            building: Arc::default(),
        }
    }
}

impl<V: Send + Sync + 'static> Memo<V> {
    /// The last result, whatever its inputs were. It is a failure if there has been none.
    pub fn peek(&self) -> Memoized<V> {
        Memoized(self.built.load())
    }

    /// The result for `inputs`. If it has to be built, `prepare` gives the job, which runs as bulk
    /// work. It is shown the last result, so that it can take over what has not changed.
    pub async fn get<J>(
        &self,
        inputs: &Digest,
        prepare: impl FnOnce() -> J,
    ) -> Result<Memoized<V>, Aborted>
    where
        J: FnOnce(Option<&V>) -> Result<V, Failure> + Send + 'static,
    {
        if let Some(current) = self.built_from(inputs) {
            return Ok(current);
        }
        let turn = Arc::clone(&self.building).lock_owned().await;
        if let Some(current) = self.built_from(inputs) {
            return Ok(current);
        }
        let slot = Arc::clone(&self.built);
        let inputs = *inputs;
        let job = prepare();
        let building = work::bulk(move || {
            let result = job(slot.load_full().result.as_ref().ok());
            let built = Arc::new(Built { inputs, result });
            slot.store(Arc::clone(&built));
            drop(turn);
            Memoized(Guard::from_inner(built))
        });
        Box::pin(building).await
    }

    fn built_from(&self, inputs: &Digest) -> Option<Memoized<V>> {
        let current = self.peek();
        (current.0.inputs == *inputs).then_some(current)
    }
}
