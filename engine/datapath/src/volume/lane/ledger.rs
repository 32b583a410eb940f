//! What the lanes need to know of a catalog's layers.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use tierline_format::{Catalog, FamilyId, LayerId, Merge, Tree, VolumeId};

/// Who is charged for a chunk that no volume has as its latest.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Payer {
    Snapshot(VolumeId),
    /// Its snapshot was deleted, and clones or other snapshots still need it.
    Retained,
    Freeing,
}

#[derive(Clone, Copy)]
pub struct Account {
    /// The oldest volume that reads the layer.
    pub keeper: Option<VolumeId>,
    pub payer: Payer,
}

#[derive(Default)]
pub struct Ledger {
    pub accounts: FxHashMap<LayerId, Account>,
    /// Layers from this number on are newer than the ledger.
    next_layer: u32,
    /// Those of more than one layer.
    pub families: Vec<FamilyId>,
    pub merges: Vec<Merge>,
    pub reservations: Vec<(LayerId, u32)>,
}

impl Ledger {
    pub fn of(catalog: &Catalog) -> Self {
        let tree = Tree::of(catalog);
        let account = |layer| {
            let payer = if tree.heir(layer).is_some() { Payer::Freeing } else { Payer::Retained };
            (layer, Account { keeper: None, payer })
        };
        let mut accounts: FxHashMap<_, _> = catalog.layers.iter().map(|layer| account(layer.id)).collect();
        for snapshot in &catalog.snapshots {
            accounts.insert(snapshot.layer, Account { keeper: None, payer: Payer::Snapshot(snapshot.id) });
        }
        let mut families = BTreeMap::new();
        for volume in &catalog.volumes {
            *families.entry(volume.family).or_default() |= tree.parent(volume.layer).is_some();
            for layer in tree.chain(volume.layer) {
                match &mut accounts.entry(layer).or_insert(account(layer).1).keeper {
                    Some(_) => break,
                    keeper => *keeper = Some(volume.id),
                }
            }
        }
        Self {
            accounts,
            next_layer: catalog.next_layer.0,
            families: families
                .into_iter()
                .filter_map(|(family, is_deep): (_, bool)| is_deep.then_some(family))
                .collect(),
            merges: tree.merges(),
            reservations: catalog.reservations(),
        }
    }

    pub fn is_deleted(&self, layer: LayerId) -> bool {
        layer.0 < self.next_layer && !self.accounts.contains_key(&layer)
    }
}
