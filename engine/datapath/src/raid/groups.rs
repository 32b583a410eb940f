//! All the groups of a pool, as one reactor reaches them.

use std::rc::Rc;

use tierline_format::layout::Layout;
use tierline_format::{Catalog, GroupId};
use tierline_reactor::PageCipher;

use super::{Group, Members};

/// The drives of each group.
#[derive(Clone)]
pub struct PoolMembers {
    pub hdd: Vec<Members>,
    /// Without a cache, a group of no drives.
    pub ssd: Members,
    /// Of an encrypted pool, for what the node cache has of it.
    pub node_cache_cipher: Option<PageCipher>,
}

pub struct Groups {
    pub layout: Layout,
    /// In the catalog's order.
    pub hdd: Vec<Rc<Group>>,
    pub ssd: Rc<Group>,
    pub node_cache_cipher: Option<PageCipher>,
}

impl Groups {
    pub fn open(catalog: &Catalog, pool_members: &PoolMembers) -> Self {
        let is_encrypted = |members: &Members| members.ciphers.is_some();
        assert!(
            pool_members
                .hdd
                .iter()
                .chain([&pool_members.ssd])
                .all(|it| is_encrypted(it) == catalog.key.is_some()),
            "an encrypted pool was reached without its key"
        );
        let layout = Layout::of(catalog);
        let hdd = layout.groups.iter().zip(&pool_members.hdd);
        let hdd = hdd.map(|(group, members)| Group::open(group.id(), members, group.placement)).collect();
        let ssd = Group::open(GroupId::Cache, &pool_members.ssd, layout.cache.placement);
        Self { hdd, ssd, layout, node_cache_cipher: pool_members.node_cache_cipher.clone() }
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
        self.all().find(|group| group.id == id).expect("the catalog has the group")
    }

    pub fn hdd_has_parity(&self) -> bool {
        self.hdd.iter().any(|group| group.placement.stripes.data_columns > 1)
    }

    /// The one with the journal and the stash.
    pub fn journal(&self) -> &Rc<Group> {
        self.get(self.layout.journal().0)
    }
}
