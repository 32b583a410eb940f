//! Borrowing several pools from their actors, for the few changes that are about more than one.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use tierline_format::Error;
use tierline_pool::Pool;
use tierline_reactor::random;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::handle::PoolHandle;
use crate::manager::Manager;
use crate::registry::no_such_pool;

/// How long pools that are already borrowed are kept waiting for a further one.
const PATIENCE: Duration = Duration::from_millis(200);

/// The pool's actor does nothing until this is dropped.
pub struct Loan {
    manager: Arc<Manager>,
    handle: Arc<PoolHandle>,
    lent: Option<(Pool, oneshot::Sender<Pool>)>,
}

impl Deref for Loan {
    type Target = Pool;

    fn deref(&self) -> &Pool {
        &self.lent.as_ref().expect("it is returned only on drop").0
    }
}

impl DerefMut for Loan {
    fn deref_mut(&mut self) -> &mut Pool {
        &mut self.lent.as_mut().expect("it is returned only on drop").0
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        if let Some((pool, actor)) = self.lent.take() {
            super::publish(&self.manager, &self.handle, &pool);
            let _ = actor.send(pool);
        }
    }
}

async fn borrow(handle: &PoolHandle) -> Result<Loan, Error> {
    handle.view()?;
    let (borrower, loan) = oneshot::channel();
    drop(handle.send(async |actor| {
        let Some(pool) = actor.pool.take() else {
            let _ = borrower.send(Err(actor.not_open()));
            return;
        };
        let (sender, returned) = oneshot::channel();
        // If the borrower has stopped waiting, this drops the loan and so returns the pool.
        let _ = borrower.send(Ok(Loan {
            manager: actor.manager.clone(),
            handle: actor.handle.clone(),
            lent: Some((pool, sender)),
        }));
        actor.pool = returned.await.ok();
    }));
    loan.await.map_err(|_| no_such_pool(&handle.name))?
}

/// Returns the pools in the same order. While it waits for one that is busy it has none of the others, so that one
/// stalled pool cannot hold up the rest, and two borrowers cannot wait for each other.
pub async fn borrow_all(handles: &[Arc<PoolHandle>]) -> Result<Vec<Loan>, Error> {
    let mut busiest = 0;
    'attempt: loop {
        let mut loans = Vec::new();
        for index in (0..handles.len()).map(|turn| (busiest + turn) % handles.len()) {
            let jitter = Duration::from_millis(u64::from(random::bytes::<1>()[0]));
            let patience = if loans.is_empty() { Duration::MAX } else { PATIENCE + jitter };
            let Ok(loan) = timeout(patience, borrow(&handles[index])).await else {
                busiest = index;
                continue 'attempt;
            };
            loans.push(loan?);
        }
        loans.rotate_right(busiest);
        return Ok(loans);
    }
}
