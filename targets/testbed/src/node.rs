//! A node whose volumes are in memory, and whose every request is done at once.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use tierline_policies::access::Host;
use tierline_reactor::Payload;
use tierline_target::*;

pub const NQN: &str = "nqn.2026-12.io.tierline:tank:db";
pub const IQN: &str = "iqn.2026-12.io.tierline:tank:db";
pub const HOST_NQN: &str = "nqn.2026-12.io.tierline:host";
pub const HOST_IQN: &str = "iqn.2026-12.io.tierline:host";
pub const VOLUME_BYTES: usize = 2 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read,
    Write { force: bool },
    Update,
    Discard,
    Flush,
}

pub struct Node {
    pub directory: RefCell<Directory>,
    pub export: RefCell<Description>,
    /// By key.
    pub volumes: [RefCell<Vec<u8>>; 2],
    pub operations: RefCell<Vec<Operation>>,
}

impl Node {
    /// It exports its first volume to [`HOST_NQN`] and [`HOST_IQN`].
    pub fn new() -> Rc<Self> {
        let listeners = [(Protocol::Nvme, "127.0.0.1:4420"), (Protocol::Iscsi, "127.0.0.1:3260")];
        let directory =
            Directory::new(listeners.map(|(protocol, address)| (protocol, address.parse().unwrap())).into());
        let export = Description {
            serial: "1".into(),
            nqn: Some(NQN.into()),
            iqn: Some(IQN.into()),
            hosts: vec![Host::named(HOST_NQN), Host::named(HOST_IQN)],
            units: vec![Self::unit(0)],
            ..Description::default()
        };
        let volumes = [(); 2].map(|()| vec![0; VOLUME_BYTES].into());
        let node = Self {
            directory: directory.into(),
            export: export.into(),
            volumes,
            operations: RefCell::default(),
        };
        node.change_export(|_| {});
        Rc::new(node)
    }

    pub fn unit(key: u8) -> Option<UnitDescription> {
        let (uuid, size_bytes) = ([7 + key; 16], VOLUME_BYTES as u64);
        Some(UnitDescription {
            key: key.into(),
            uuid,
            size_bytes,
            sector_bytes: 512,
            volatile: true,
            ..UnitDescription::default()
        })
    }

    pub fn change_export(&self, change: impl FnOnce(&mut Description)) {
        change(&mut self.export.borrow_mut());
        self.directory.borrow_mut().publish(self.export.borrow().clone());
    }

    /// The first byte of each of a volume's first sectors.
    pub fn sample<const SECTORS: usize>(&self, key: usize) -> [u8; SECTORS] {
        std::array::from_fn(|sector| self.volumes[key].borrow()[sector * 512])
    }

    /// The protocols must have refused whatever is not whole sectors inside the volume.
    fn on<T>(
        &self,
        operation: Operation,
        unit: &Unit,
        offset: u64,
        len: usize,
        work: impl FnOnce(&mut [u8]) -> T,
    ) -> Result<T, Fault> {
        assert_eq!((offset % 512, len % 512), (0, 0));
        self.operations.borrow_mut().push(operation);
        Ok(work(&mut self.volumes[unit.key as usize].borrow_mut()[offset as usize..][..len]))
    }
}

impl Backend for Node {
    async fn read(&self, unit: &Unit, into: &mut Payload) -> Result<(), Fault> {
        self.on(Operation::Read, unit, into.offset(), into.bytes().len(), |stored| {
            into.bytes_mut().copy_from_slice(stored)
        })
    }

    async fn write(&self, unit: &Unit, data: &mut Payload, force: bool) -> Result<(), Fault> {
        self.on(Operation::Write { force }, unit, data.offset(), data.bytes().len(), |stored| {
            stored.copy_from_slice(data.bytes())
        })
    }

    async fn compare_and_write(
        &self,
        unit: &Unit,
        expected: &[u8],
        offset: u64,
        data: &[u8],
        _: bool,
    ) -> Result<(), Fault> {
        self.on(Operation::Update, unit, offset, 512, |stored| {
            match stored.iter().zip(expected).position(|(stored, expected)| stored != expected) {
                Some(place) => return Err(Fault::Miscompare(place as u32)),
                None => stored.copy_from_slice(data),
            }
            Ok(())
        })?
    }

    async fn set_bits(&self, unit: &Unit, data: &mut Payload, _: bool) -> Result<(), Fault> {
        self.on(Operation::Update, unit, data.offset(), data.bytes().len(), |stored| {
            stored.iter_mut().zip(data.bytes()).for_each(|(stored, bits)| *stored |= bits)
        })
    }

    async fn discard(&self, unit: &Unit, bytes: Range<u64>) -> Result<(), Fault> {
        self.on(Operation::Discard, unit, bytes.start, (bytes.end - bytes.start) as usize, |stored| {
            stored.fill(0)
        })
    }

    async fn flush(&self, unit: &Unit) -> Result<(), Fault> {
        self.on(Operation::Flush, unit, 0, 0, |_| {})
    }

    async fn extent(&self, unit: &Unit, offset: u64) -> Result<(bool, u64), Fault> {
        self.on(Operation::Read, unit, offset, 512, |stored| (stored != [0; 512], offset + 512))
    }

    async fn ask<T>(&self, work: impl FnOnce(&mut Directory) -> T) -> Result<T, Fault> {
        Ok(work(&mut self.directory.borrow_mut()))
    }

    async fn change<T>(
        &self,
        unit: &Arc<Unit>,
        change: impl FnOnce(&mut UnitState, &mut Vec<Alert>) -> T,
    ) -> Result<T, Fault> {
        let (mut state, mut alerts) = (UnitState::clone(&unit.state()), Vec::new());
        let result = change(&mut state, &mut alerts);
        self.directory.borrow().publish_state(unit, state, &alerts);
        Ok(result)
    }

    async fn settle(&self, _: Vec<Arc<Unit>>) -> Result<(), Fault> {
        Ok(())
    }

    async fn usage(&self, _: Vec<Arc<Unit>>) -> Result<Usage, Fault> {
        Ok(Usage::default())
    }
}
