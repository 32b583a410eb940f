//! What the lanes need to know of a catalog's layers.

use std::ops::Range;

use rustc_hash::FxHashMap;
use tierline_format::compression::Compression;
use tierline_format::dedup::Dedup;
use tierline_format::{Catalog, LayerId, Lineage, Tree, VolumeId};

use crate::store::context::Leaving;

/// Who is charged for a block that no volume has as its latest.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Payer {
    Snapshot(VolumeId),
    /// Its snapshot was deleted, and clones or other snapshots still need it.
    Retained,
}

/// Of a layer that stays.
#[derive(Clone)]
pub struct Account {
    /// The oldest volume that reads the layer.
    pub keeper: Option<VolumeId>,
    pub payer: Payer,
    /// The volume or snapshot that has it on top.
    pub unit: Option<VolumeId>,
    /// The volume whose snapshot space has what the keeper does not read of the layer. That of a deleted snapshot has one
    /// only if no other volume, and no snapshot of another, lies over it.
    pub holder: Option<VolumeId>,
    /// Among the layers that stay.
    pub parent: Option<LayerId>,
    pub children: Vec<LayerId>,
}

#[derive(Default)]
pub struct Ledger {
    pub accounts: FxHashMap<LayerId, Account>,
    /// The layers that are being merged, each with the lineage of its heir.
    pub heirs: FxHashMap<LayerId, Lineage>,
    /// For each layer, numbers that include those of all layers over it, and no others.
    subtrees: FxHashMap<LayerId, Range<u32>>,
    /// Layers from this number on are newer than the ledger.
    next_layer: u32,
    pub reservations: Vec<(LayerId, u32)>,
    /// In bytes.
    pub snapshot_limits: FxHashMap<VolumeId, u64>,
    /// Of the layers that are compressed.
    pub compressions: FxHashMap<LayerId, Compression>,
    pub dedup: Option<Dedup>,
    pub leaving: Leaving,
}

impl Ledger {
    pub fn of(catalog: &Catalog) -> Self {
        let tree = Tree::of(catalog);
        let heirs: FxHashMap<_, _> =
            tree.merges().into_iter().map(|merge| (merge.from, merge.into)).collect();
        let mut accounts = FxHashMap::<_, Account>::default();
        for layer in catalog.layers.iter().map(|layer| layer.id).filter(|layer| !heirs.contains_key(layer)) {
            let parent = tree.chain(layer).skip(1).find(|parent| !heirs.contains_key(parent));
            accounts.insert(
                layer,
                Account {
                    keeper: None,
                    payer: Payer::Retained,
                    unit: None,
                    holder: None,
                    parent,
                    children: Vec::new(),
                },
            );
            parent
                .and_then(|parent| accounts.get_mut(&parent))
                .into_iter()
                .for_each(|it| it.children.push(layer));
        }
        for snapshot in &catalog.snapshots {
            accounts
                .entry(snapshot.layer)
                .and_modify(|it| (it.payer, it.unit) = (Payer::Snapshot(snapshot.id), Some(snapshot.id)));
        }
        for volume in &catalog.volumes {
            accounts.entry(volume.layer).and_modify(|account| account.unit = Some(volume.id));
            let mut next = Some(volume.layer);
            while let Some(account) =
                next.and_then(|layer| accounts.get_mut(&layer)).filter(|it| it.keeper.is_none())
            {
                (account.keeper, next) = (Some(volume.id), account.parent);
            }
        }
        find_holders(catalog, &mut accounts);
        let (reservations, leaving) = (catalog.reservations(), Leaving::of(catalog));
        Self {
            compressions: compressions(catalog, &accounts, &heirs),
            dedup: catalog.dedup.clone(),
            accounts,
            heirs,
            subtrees: subtrees(catalog),
            next_layer: catalog.next_layer.0,
            reservations,
            snapshot_limits: catalog
                .snapshot_limits
                .iter()
                .map(|limit| (limit.volume, limit.bytes))
                .collect(),
            leaving,
        }
    }

    pub fn knows(&self, layer: LayerId) -> bool {
        layer.0 < self.next_layer
    }

    pub fn is_deleted(&self, layer: LayerId) -> bool {
        self.knows(layer) && !self.subtrees.contains_key(&layer)
    }

    /// Whether a layer is being freed or merged.
    pub fn is_doomed(&self, layer: LayerId) -> bool {
        self.knows(layer) && !self.accounts.contains_key(&layer)
    }

    /// The layer that is going to have what this one has, which is itself unless it is being merged.
    pub fn heir_of(&self, layer: LayerId) -> LayerId {
        self.heirs.get(&layer).map_or(layer, Lineage::top)
    }

    /// That of the layer's heir, if it is being merged.
    pub fn account_for(&self, layer: LayerId) -> Option<&Account> {
        self.accounts.get(&self.heir_of(layer))
    }

    /// Whether whoever reads `upper` reads `lower` beneath it.
    pub fn lies_over(&self, upper: LayerId, lower: LayerId) -> bool {
        let both = self.subtrees.get(&upper).zip(self.subtrees.get(&lower));
        upper != lower && both.is_some_and(|(upper, lower)| lower.contains(&upper.start))
    }

    /// The layers that were not doomed under the `old` ledger, and are so now.
    pub fn newly_doomed<'a>(&'a self, old: &'a Self) -> impl Iterator<Item = LayerId> {
        let unknown = (old.next_layer..self.next_layer).map(LayerId);
        old.accounts.keys().copied().chain(unknown).filter(|layer| self.is_doomed(*layer))
    }
}

/// A layer goes by the volume that is charged for it, and shared blocks by the most that any volume asks.
fn compressions(
    catalog: &Catalog,
    accounts: &FxHashMap<LayerId, Account>,
    heirs: &FxHashMap<LayerId, Lineage>,
) -> FxHashMap<LayerId, Compression> {
    let mut codecs: FxHashMap<_, _> = catalog.compressions.iter().map(|it| (it.volume, it.codec)).collect();
    let strongest = codecs.values().copied().max_by_key(|codec| *codec as u8);
    codecs.extend(catalog.shared_volume().zip(strongest));
    let codec_of = |layer: LayerId| {
        let account = accounts.get(&heirs.get(&layer).map_or(layer, Lineage::top))?;
        Some((layer, *codecs.get(&account.keeper.or(account.holder)?)?))
    };
    catalog.layers.iter().filter_map(|layer| codec_of(layer.id)).collect()
}

fn find_holders(catalog: &Catalog, accounts: &mut FxHashMap<LayerId, Account>) {
    let of_snapshots = catalog.snapshots.iter().map(|snapshot| (snapshot.layer, snapshot.volume));
    let named: FxHashMap<_, _> =
        catalog.volumes.iter().map(|it| (it.layer, it.id)).chain(of_snapshots).collect();
    // For each layer, the volume that it and all layers over it belong to, if that is only one.
    let mut sole = FxHashMap::<LayerId, Option<VolumeId>>::default();
    for layer in catalog.layers.iter().rev().map(|layer| layer.id) {
        let Some(account) = accounts.get_mut(&layer) else { continue };
        let own = named.get(&layer).copied();
        let all = account.children.iter().map(|child| sole[child]).chain(own.map(Some));
        let common = all.reduce(|one, other| one.filter(|_| one == other)).flatten();
        account.holder = own.or(common);
        sole.insert(layer, common);
    }
}

fn subtrees(catalog: &Catalog) -> FxHashMap<LayerId, Range<u32>> {
    let mut sizes = FxHashMap::<_, u32>::default();
    for layer in catalog.layers.iter().rev() {
        let size = *sizes.entry(Some(layer.id)).and_modify(|size| *size += 1).or_insert(1);
        *sizes.entry(layer.parent).or_default() += size;
    }
    // For each parent, the number that its next child gets.
    let (mut next, mut subtrees) = (FxHashMap::<_, u32>::default(), FxHashMap::default());
    for layer in &catalog.layers {
        let (size, first) = (sizes[&Some(layer.id)], next.get(&layer.parent).copied().unwrap_or(0));
        next.extend([(layer.parent, first + size), (Some(layer.id), first + 1)]);
        subtrees.insert(layer.id, first..first + size);
    }
    subtrees
}
