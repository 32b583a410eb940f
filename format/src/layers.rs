//! Layers: the maps that volumes and snapshots are made of.
//!
//! A layer holds what was written to a volume between two snapshots, and lies over its parent. Only a layer without
//! children is written. A volume, its snapshots and their clones are a **family**, whose layers form a tree.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Catalog;

/// Never used twice in a pool, and greater than its parent's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LayerId(pub u32);

/// The number of the layer that the family began with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FamilyId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layer {
    pub id: LayerId,
    pub parent: Option<LayerId>,
}

/// What a volume or a snapshot reads from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lineage {
    /// From the top, so in falling order. Some may have been merged away since.
    pub layers: Arc<[LayerId]>,
    /// No other volume reads the layers above this one.
    pub shared_from: Option<LayerId>,
}

impl Lineage {
    pub fn top(&self) -> LayerId {
        self.layers[0]
    }

    pub fn below(&self) -> &[LayerId] {
        &self.layers[1..]
    }

    /// Those of them that no other volume reads.
    pub fn own_below(&self) -> &[LayerId] {
        self.above(self.shared_from).get(1..).unwrap_or_default()
    }

    pub fn above(&self, floor: Option<LayerId>) -> &[LayerId] {
        &self.layers[..self.layers.partition_point(|layer| Some(*layer) > floor)]
    }
}

/// A layer that nothing names any more is emptied into its only child.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Merge {
    pub from: LayerId,
    /// The heir's.
    pub into: Lineage,
}

#[derive(Default)]
struct Branching {
    parent: Option<LayerId>,
    children: u32,
    last_child: Option<LayerId>,
    is_named: bool,
    /// The volumes that read it.
    readers: u32,
}

/// A catalog's layers, with what follows from them.
pub struct Tree(BTreeMap<LayerId, Branching>);

impl Tree {
    /// It leaves out the layers that nothing reads.
    pub fn of(catalog: &Catalog) -> Self {
        let mut layers = BTreeMap::<_, Branching>::new();
        for volume in &catalog.volumes {
            layers.insert(volume.layer, Branching { is_named: true, readers: 1, ..Branching::default() });
        }
        for snapshot in &catalog.snapshots {
            layers.entry(snapshot.layer).or_default().is_named = true;
        }
        for layer in catalog.layers.iter().rev() {
            let Some(found) = layers.get_mut(&layer.id) else { continue };
            found.parent = layer.parent.filter(|parent| *parent < layer.id);
            if let (Some(parent), readers) = (found.parent, found.readers) {
                let parent = layers.entry(parent).or_default();
                (parent.children, parent.readers) = (parent.children + 1, parent.readers + readers);
                parent.last_child = Some(layer.id);
            }
        }
        Self(layers)
    }

    pub fn contains(&self, layer: LayerId) -> bool {
        self.0.contains_key(&layer)
    }

    pub fn parent(&self, layer: LayerId) -> Option<LayerId> {
        self.0.get(&layer)?.parent
    }

    /// From `top` down.
    pub fn chain(&self, top: LayerId) -> impl Iterator<Item = LayerId> {
        std::iter::successors(Some(top), |layer| self.parent(*layer))
    }

    pub fn lineage(&self, top: LayerId) -> Lineage {
        let is_shared = |layer: &LayerId| self.0.get(layer).is_some_and(|layer| layer.readers > 1);
        Lineage { layers: self.chain(top).collect(), shared_from: self.chain(top).find(is_shared) }
    }

    /// The child that a layer is going to be merged into.
    pub fn heir(&self, layer: LayerId) -> Option<LayerId> {
        self.0.get(&layer).filter(|layer| !layer.is_named && layer.children == 1)?.last_child
    }

    /// Several in a row all go into the child of the top one.
    pub fn merges(&self) -> Vec<Merge> {
        let mut heirs = BTreeMap::<LayerId, Lineage>::new();
        for (from, heir) in self.0.keys().rev().filter_map(|from| Some((*from, self.heir(*from)?))) {
            let into = heirs.get(&heir).cloned().unwrap_or_else(|| self.lineage(heir));
            heirs.insert(from, into);
        }
        heirs.into_iter().map(|(from, into)| Merge { from, into }).collect()
    }
}

impl Catalog {
    pub fn add_layer(&mut self, parent: Option<LayerId>) -> LayerId {
        let id = self.next_layer;
        self.next_layer.0 += 1;
        self.layers.push(Layer { id, parent });
        id
    }

    /// The layers that are sure of space, and for how many rows.
    pub fn reservations(&self) -> Vec<(LayerId, u32)> {
        let reserved = self.volumes.iter().filter(|volume| volume.settings.reserve_space);
        reserved.map(|volume| (volume.layer, self.geometry.rows_of(volume.size_bytes))).collect()
    }

    pub fn drop_unread_layers(&mut self) {
        let tree = Tree::of(self);
        self.layers.retain(|layer| tree.contains(layer.id));
    }

    /// For a layer that has been emptied.
    pub fn drop_merged_layer(&mut self, id: LayerId) {
        let Some(gone) = self.layers.extract_if(.., |layer| layer.id == id).next() else { return };
        self.layers
            .iter_mut()
            .filter(|layer| layer.parent == Some(id))
            .for_each(|it| it.parent = gone.parent);
    }
}
