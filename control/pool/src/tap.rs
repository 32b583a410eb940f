//! Watching a pool's reads and writes, to size a cache for them.

use tierline_datapath::Node;
use tierline_format::Error;
use tierline_policies::sizing::Sampler;

/// It does not borrow the pool, and finds nothing once that is closed.
#[derive(Clone)]
pub struct Tap {
    pub(crate) node: Node,
    pub(crate) pool: u32,
}

impl Tap {
    /// Gives the reactors these samplers, and returns the ones that they had. The rest stop sampling.
    pub async fn exchange(&self, mut samplers: Vec<Sampler>) -> Result<Vec<Sampler>, Error> {
        let old = (0..self.node.reactors()).map(|reactor| {
            let (pool, sampler) = (self.pool, samplers.pop());
            self.node.on(reactor, async move |engine| engine.exchange_sampler(pool, sampler))
        });
        futures::future::join_all(old).await.into_iter().filter_map(Result::transpose).collect()
    }
}
