//! The snapshots and clones that come and go while the hosts work.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use tierline_engine::{Engine, Error, Pool};

use super::{Volume, World};
use crate::model::Tick;

const RELATIVES_MAX: usize = 7;

/// A snapshot or a clone.
pub struct Relative {
    pub volume: Volume,
    /// Its creation or deletion was cut short, so the pool may have it or not.
    in_doubt: Cell<bool>,
}

#[derive(Default)]
pub struct Family {
    pub relatives: RefCell<Vec<Rc<Relative>>>,
    /// The snapshots or the clone that are being made of volumes: each with its volume, and when that began.
    taking: RefCell<Vec<(String, String, Tick)>>,
    names: Cell<u32>,
}

impl Family {
    pub fn has_had_snapshots(&self) -> bool {
        self.names.get() > 0
    }
}

impl World {
    /// The models of the snapshots that were being taken are complete now.
    pub(super) fn end_snapshots(&self, in_doubt: bool) {
        for (name, origin, began) in self.family.taking.take() {
            let relative = self.with_volume(&origin, |origin| copy(origin, &name, began, in_doubt));
            self.family.relatives.borrow_mut().push(relative);
        }
    }

    fn with_volume<T>(&self, name: &str, work: impl FnOnce(&Volume) -> T) -> T {
        let relatives = self.family.relatives.borrow().clone();
        work(
            self.volumes
                .iter()
                .chain(relatives.iter().map(|it| &it.volume))
                .find(|it| it.name == name)
                .unwrap(),
        )
    }

    /// For a pool that has just been opened.
    pub(super) fn count_relatives(&self, pool: &Pool) {
        let relatives = &mut *self.family.relatives.borrow_mut();
        relatives.retain(|it| !it.in_doubt.take() || pool.id_of(&it.volume.name).is_ok());
        let clones = pool.catalog().volumes.iter().filter(|volume| volume.name.starts_with("clone")).count();
        assert_eq!(clones + pool.catalog().snapshots.len(), relatives.len());
    }

    /// Those that the pool has for sure.
    pub(super) fn relatives(&self) -> Vec<Rc<Relative>> {
        self.family.relatives.borrow().iter().filter(|it| !it.in_doubt.get()).cloned().collect()
    }

    fn new_name(&self, start: &str) -> String {
        format!("{start}{}", self.family.names.replace(self.family.names.get() + 1))
    }

    pub(super) async fn change_the_family(
        &self,
        engine: &Engine,
        pool: &mut Pool,
        clones: bool,
    ) -> Result<(), Error> {
        let (relatives, has_room) = (self.relatives(), self.family.relatives.borrow().len() < RELATIVES_MAX);
        let Some(relative) = relatives.get(self.pick(0..relatives.len() as u64 + 1) as usize) else {
            return match has_room {
                true if clones && self.pick(0..5) == 0 => self.clone_while_hosts_write(pool).await,
                true => self.take_snapshots(pool, None).await,
                false => Ok(()),
            };
        };
        let (volume, name) = (&relative.volume, &relative.volume.name);
        let handle = pool.handle(pool.id_of(name).unwrap());
        match (name.contains('@'), self.pick(0..10)) {
            (_, 0..2) => self.delete(pool, relative).await?,
            (is_snapshot, 2..4) if has_room => {
                self.take_snapshots(pool, Some(name).filter(|_| !is_snapshot)).await?
            }
            (true, 4 | 5) if has_room && clones => {
                let clone = copy(volume, &self.new_name("clone"), 0, true);
                self.family.relatives.borrow_mut().push(clone.clone());
                pool.clone_volume(name, &clone.volume.name, |settings| settings).await?;
                clone.in_doubt.set(false);
                self.tally.borrow_mut().clones += 1;
            }
            (true, 6) => {
                let (origin, frozen) = (name.split('@').next().unwrap(), volume.model.borrow().clone());
                let began =
                    self.with_volume(origin, |origin| origin.model.borrow_mut().begin_rollback(&frozen));
                let result = pool.roll_back(name).await;
                self.with_volume(origin, |it| {
                    it.model.borrow_mut().end_write(0..u64::MAX, began, result.is_ok(), true)
                });
                self.tally.borrow_mut().rollbacks += 1;
                result?;
            }
            (true, _) => self.read_areas(engine, volume, handle).await,
            (false, _) => {
                for _ in 0..5 {
                    self.operate(engine, volume, handle).await;
                }
            }
        }
        Ok(())
    }

    async fn clone_while_hosts_write(&self, pool: &mut Pool) -> Result<(), Error> {
        let (origin, name) = (&self.volumes[self.pick(0..2) as usize], self.new_name("clone"));
        let began = origin.model.borrow_mut().tick();
        self.family.taking.replace(vec![(name.clone(), origin.name.clone(), began)]);
        let made = pool.clone_volume(&origin.name, &name, |settings| settings).await;
        self.end_snapshots(made.is_err());
        self.tally.borrow_mut().clones += 1;
        made.map(drop)
    }

    /// Of a clone, or of one or both of the hosts' volumes.
    async fn take_snapshots(&self, pool: &mut Pool, clone: Option<&String>) -> Result<(), Error> {
        let own =
            self.volumes[[0..1, 1..2, 0..2][self.pick(0..3) as usize].clone()].iter().map(|it| &it.name);
        let origins = clone.map_or(own.collect(), |clone| vec![clone]);
        let taking = origins.into_iter().map(|origin| {
            (
                self.new_name(&format!("{origin}@")),
                origin.clone(),
                self.with_volume(origin, |it| it.model.borrow_mut().tick()),
            )
        });
        self.family.taking.replace(taking.collect());
        let names: Vec<_> = self.family.taking.borrow().iter().map(|(name, ..)| name.clone()).collect();
        let taken = pool.create_snapshots(&names, 0).await;
        self.end_snapshots(taken.is_err());
        self.tally.borrow_mut().snapshots += 1;
        taken.map(drop)
    }

    async fn delete(&self, pool: &mut Pool, relative: &Relative) -> Result<(), Error> {
        let name = &relative.volume.name;
        let goes = |other: &Rc<Relative>| {
            other.volume.name == *name || other.volume.name.starts_with(&format!("{name}@"))
        };
        self.family.relatives.borrow().iter().filter(|it| goes(it)).for_each(|it| it.in_doubt.set(true));
        if name.contains('@') {
            pool.delete_snapshot(name).await?;
        } else {
            pool.delete_volume(pool.id_of(name)?).await?;
        }
        self.family.relatives.borrow_mut().retain(|it| !goes(it));
        self.tally.borrow_mut().deletions += 1;
        Ok(())
    }
}

fn copy(origin: &Volume, name: &str, began: Tick, in_doubt: bool) -> Rc<Relative> {
    let model = origin.model.borrow().frozen(began).into();
    let volume = Volume { name: name.into(), sync: origin.sync, areas: origin.areas.clone(), model };
    Rc::new(Relative { volume, in_doubt: in_doubt.into() })
}
