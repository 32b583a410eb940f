//! All the groups of a pool, as one reactor reaches them.

use std::rc::Rc;

use super::{Group, Members};
use crate::format::layout::Layout;
use crate::format::table::Table;
use crate::format::{Catalog, GroupId};

/// The drives of each group.
#[derive(Clone)]
pub struct Seating {
    pub hdd: Vec<Members>,
    /// Without a cache, a group of no drives.
    pub ssd: Members,
}

pub struct Groups {
    pub layout: Layout,
    pub hdd: Vec<Rc<Group>>,
    pub ssd: Rc<Group>,
}

impl Groups {
    pub fn open(catalog: &Catalog, seating: &Seating) -> Self {
        let layout = Layout::of(catalog);
        let open = |id, members| Group::open(id, members, layout.placement(id));
        let hdd = seating
            .hdd
            .iter()
            .enumerate()
            .map(|(index, members)| open(GroupId::Hdd(index), members))
            .collect();
        Self { hdd, ssd: open(GroupId::Cache, &seating.ssd), layout }
    }

    pub fn reseat(&self, seating: &Seating) {
        self.all()
            .zip(seating.hdd.iter().chain([&seating.ssd]))
            .for_each(|(group, members)| group.reseat(members));
    }

    pub fn all(&self) -> impl Iterator<Item = &Rc<Group>> {
        self.hdd.iter().chain([&self.ssd])
    }

    pub fn get(&self, id: GroupId) -> &Rc<Group> {
        match id {
            GroupId::Hdd(index) => &self.hdd[index],
            GroupId::Cache => &self.ssd,
        }
    }

    pub fn hdd_has_parity(&self) -> bool {
        self.hdd.iter().any(|group| group.placement.stripes.data_columns > 1)
    }

    /// The one with the journal and the stash.
    pub fn journal(&self) -> &Rc<Group> {
        self.get(self.layout.journal_group())
    }

    /// For each page of a table, its group and its page in that group's metadata zone.
    pub fn homes<'a>(&'a self, table: Table) -> impl Fn(u32) -> (&'a Group, u64) + Copy {
        move |page| {
            let (group, page) = self.layout.home(table.kind, table.shard, page);
            (&**self.get(group), page)
        }
    }
}
