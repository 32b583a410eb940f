//! All the groups of a pool, as one reactor reaches them.

use std::rc::Rc;

use tierline_format::layout::Layout;
use tierline_format::table::Table;
use tierline_format::{Catalog, GroupId};

use super::{Group, Members};

/// The drives of each group.
#[derive(Clone)]
pub struct PoolMembers {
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
    pub fn open(catalog: &Catalog, pool_members: &PoolMembers) -> Self {
        let layout = Layout::of(catalog);
        let open = |id, members| Group::open(id, members, layout.placement(id));
        let hdd = pool_members
            .hdd
            .iter()
            .enumerate()
            .map(|(index, members)| open(GroupId::Hdd(index), members))
            .collect();
        Self { hdd, ssd: open(GroupId::Cache, &pool_members.ssd), layout }
    }

    pub fn set_members(&self, pool_members: &PoolMembers) {
        self.all()
            .zip(pool_members.hdd.iter().chain([&pool_members.ssd]))
            .for_each(|(group, members)| group.set_members(members));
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
    pub fn locations<'a>(&'a self, table: Table) -> impl Fn(u32) -> (&'a Group, u64) + Copy {
        move |page| {
            let (group, page) = self.layout.location(table.kind, table.shard, page);
            (&**self.get(group), page)
        }
    }
}
