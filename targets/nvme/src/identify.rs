//! The structures that Identify and the discovery log return. Fields that stay zero are left unnamed.

use std::mem::offset_of;
use tierline_target::{Export, Listing, Session, TlsOffer, UNITS_MAX, Unit};

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::admin::{ABORTS_MAX, EVENT_REQUESTS_MAX};
use crate::command::{ANY_CONTROLLER, Command, Completion, padded};
use crate::features::WARNING_KELVINS;
use crate::logs::{ANA_EVENTS, ANA_GROUP, DISCOVERY_EVENTS, NAMESPACE_EVENTS};
use crate::{DISCOVERY_NQN, IN_CAPSULE_BYTES_MAX, QUEUE_ENTRIES_MAX, TRANSFER_BYTES_MAX, copy};

pub const IDENTIFY_BYTES: usize = 4096;
pub(crate) const VERSION: u32 = 0x0001_0400;
pub(crate) const FIRMWARE: &str = env!("CARGO_PKG_VERSION");

/// What Identify is asked for (NVMe 5.15.1).
pub mod structure {
    pub const NAMESPACE: u8 = 0;
    pub const CONTROLLER: u8 = 1;
    pub const ACTIVE_NAMESPACES: u8 = 2;
    pub const NAMESPACE_IDENTIFIERS: u8 = 3;
}

/// NVMe 5.15.2.2 and NVMe-oF 4.1.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct ControllerData {
    _vendor: [u8; 4],
    pub serial: [u8; 20],
    pub model: [u8; 40],
    pub firmware: [u8; 8],
    _72: [u8; 4],
    pub multipath: u8,
    /// As a power of two of 4 KiB pages, or 0 for no limit.
    pub transfer_max: u8,
    pub controller: U16,
    pub version: U32,
    _84: [u8; 8],
    pub optional_events: U32,
    pub attributes: U32,
    _100: [u8; 11],
    pub kind: u8,
    _112: [u8; 146],
    pub aborts_max: u8,
    pub event_requests_max: u8,
    pub firmware_updates: u8,
    pub log_attributes: u8,
    _262: [u8; 4],
    /// In kelvins.
    warning_temperature: U16,
    critical_temperature: U16,
    _270: [u8; 50],
    /// In 100 ms.
    pub keep_alive_granularity: U16,
    _322: [u8; 20],
    /// In seconds.
    ana_transition_time: u8,
    ana_capabilities: u8,
    ana_group_max: U32,
    ana_groups: U32,
    _352: [u8; 160],
    pub command_size: u8,
    pub completion_size: u8,
    pub commands_max: U16,
    pub namespaces: U32,
    pub optional_commands: U16,
    pub fused_operations: U16,
    _524: u8,
    pub volatile_cache: u8,
    _526: [u8; 8],
    copy_formats: U16,
    pub sgl_support: U32,
    namespaces_max: U32,
    _544: [u8; 224],
    pub nqn: [u8; 256],
    _1024: [u8; 768],
    /// In 16 bytes.
    pub command_capsule_size: U32,
    pub response_capsule_size: U32,
    _1800: [u8; 3],
    pub sgl_descriptors_max: u8,
    _1804: [u8; 2292],
}

impl ControllerData {
    pub(crate) fn of(session: &Session, has_volatile_cache: bool) -> Self {
        const SEVERAL_PORTS_AND_CONTROLLERS: u8 = 0b11;
        const HOST_ID_128_BITS: u32 = 1;
        const ONE_READ_ONLY_SLOT: u8 = 0b11;
        const LOG_OFFSETS: u8 = 1 << 2;
        const HEALTH_BY_NAMESPACE_AND_EFFECTS: u8 = 0b11;
        const COMPARE_DEALLOCATE_WRITE_ZEROES_AND_RESERVATIONS: u16 = 1 | 1 << 2 | 1 << 3 | 1 << 5;
        const COPY: u16 = 1 << 8;
        const COMPARE_AND_WRITE: u16 = 1;
        const FLUSH_OF_ALL_NAMESPACES: u8 = 0b110;
        const SGL_WITH_OFFSETS_AND_TRANSPORT: u32 = 1 | 1 << 20 | 1 << 21;
        let export = &session.export;
        let common = Self {
            serial: padded(&export.serial, b' '),
            model: padded("tierline", b' '),
            firmware: padded(FIRMWARE, b' '),
            transfer_max: (TRANSFER_BYTES_MAX / 4096).ilog2() as u8,
            controller: session.id.into(),
            optional_events: DISCOVERY_EVENTS.into(),
            version: VERSION.into(),
            kind: 2,
            event_requests_max: EVENT_REQUESTS_MAX as u8 - 1,
            log_attributes: LOG_OFFSETS,
            keep_alive_granularity: 10.into(),
            commands_max: QUEUE_ENTRIES_MAX.into(),
            sgl_support: SGL_WITH_OFFSETS_AND_TRANSPORT.into(),
            nqn: padded(export.nqn.as_deref().unwrap_or(DISCOVERY_NQN), 0),
            ..Self::new_zeroed()
        };
        if export.is_discovery() {
            return common;
        }
        let single = Self {
            warning_temperature: WARNING_KELVINS.into(),
            critical_temperature: (WARNING_KELVINS + 15).into(),
            multipath: SEVERAL_PORTS_AND_CONTROLLERS,
            optional_events: NAMESPACE_EVENTS.into(),
            log_attributes: LOG_OFFSETS | HEALTH_BY_NAMESPACE_AND_EFFECTS,
            attributes: HOST_ID_128_BITS.into(),
            kind: 1,
            aborts_max: ABORTS_MAX - 1,
            firmware_updates: ONE_READ_ONLY_SLOT,
            command_size: 0x66,
            completion_size: 0x44,
            namespaces: (UNITS_MAX as u32).into(),
            optional_commands: (COMPARE_DEALLOCATE_WRITE_ZEROES_AND_RESERVATIONS | COPY).into(),
            copy_formats: 1.into(),
            fused_operations: COMPARE_AND_WRITE.into(),
            volatile_cache: FLUSH_OF_ALL_NAMESPACES | u8::from(has_volatile_cache),
            command_capsule_size: (((size_of::<Command>() + IN_CAPSULE_BYTES_MAX) / 16) as u32).into(),
            response_capsule_size: ((size_of::<Completion>() / 16) as u32).into(),
            sgl_descriptors_max: 1,
            ..common
        };
        if export.failover_node().is_some() { single.with_ana() } else { single }
    }

    /// Asymmetric Namespace Access (NVMe 8.20). The namespaces of an export are in one pool, and so in one group.
    fn with_ana(self) -> Self {
        const REPORTS_ANA: u8 = 1 << 3;
        const OPTIMIZED_AND_INACCESSIBLE: u8 = 1 | 1 << 2;
        Self {
            multipath: self.multipath | REPORTS_ANA,
            optional_events: (self.optional_events.get() | ANA_EVENTS).into(),
            ana_transition_time: 30,
            ana_capabilities: OPTIMIZED_AND_INACCESSIBLE,
            ana_group_max: ANA_GROUP.into(),
            ana_groups: 1.into(),
            namespaces_max: self.namespaces,
            ..self
        }
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct SectorFormat {
    pub metadata_bytes: U16,
    pub size_log2: u8,
    pub performance: u8,
}

/// NVMe 5.15.2.1.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct NamespaceData {
    pub size: U64,
    pub capacity: U64,
    pub used: U64,
    pub features: u8,
    _25: u8,
    pub format: u8,
    _27: [u8; 3],
    pub sharing: u8,
    pub reservations: u8,
    _32: u8,
    pub deallocation: u8,
    _34: [u8; 30],
    /// The preferred granularity and alignment of writes, the same of deallocation, and the optimal write
    /// size, each in sectors less one.
    pub preferred: [U16; 5],
    copy_range_sectors_max: U16,
    copy_sectors_max: U32,
    copy_ranges_max_less_one: u8,
    _81: [u8; 11],
    ana_group: U32,
    _96: [u8; 3],
    pub write_protected: u8,
    _100: [u8; 4],
    pub nguid: [u8; 16],
    _eui64: [u8; 8],
    pub formats: [SectorFormat; 16],
    _192: [u8; 3904],
}

impl NamespaceData {
    pub(crate) fn of(export: &Export, namespace: &Unit, written_bytes: u64) -> Self {
        const THIN: u8 = 1;
        const PERSISTENT_AND_EVERY_KIND: u8 = 0xff;
        const HAS_PREFERRED_SIZES: u8 = 1 << 4;
        const READS_ZEROS_ALSO_AFTER_WRITE_ZEROES: u8 = 1 | 1 << 3;
        let sectors = namespace.sectors().into();
        let mut data = Self {
            size: sectors,
            capacity: sectors,
            used: (written_bytes.min(namespace.bytes()) / u64::from(namespace.sector_bytes)).into(),
            features: THIN | HAS_PREFERRED_SIZES,
            ana_group: export.failover_node().map_or(0, |_| ANA_GROUP).into(),
            sharing: 1,
            reservations: PERSISTENT_AND_EVERY_KIND,
            write_protected: (export.read_only || namespace.is_copy()).into(),
            deallocation: READS_ZEROS_ALSO_AFTER_WRITE_ZEROES,
            preferred: [((4096 / namespace.sector_bytes) as u16 - 1).into(); 5],
            copy_range_sectors_max: copy::RANGE_SECTORS_MAX.into(),
            copy_sectors_max: (copy::BYTES_MAX as u32 / namespace.sector_bytes).into(),
            copy_ranges_max_less_one: (copy::RANGES_MAX - 1) as u8,
            nguid: namespace.uuid,
            ..Self::new_zeroed()
        };
        data.formats[0].size_log2 = namespace.sector_bytes.ilog2() as u8;
        data
    }
}

/// The Namespace Identification Descriptor list (NVMe 5.15.2.4): the NGUID, then the UUID.
pub(crate) fn identifiers(namespace: &Unit) -> Vec<u8> {
    [&[2, 16, 0, 0][..], &namespace.uuid, &[3, 16, 0, 0], &namespace.uuid].concat()
}

/// NVMe-oF 5.3.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct DiscoveryHeader {
    pub generation: U64,
    pub records: U64,
    _16: [u8; 1008],
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct DiscoveryRecord {
    pub transport: u8,
    pub address_family: u8,
    pub kind: u8,
    pub requirements: u8,
    pub port: U16,
    pub controller: U16,
    pub admin_queue_max: U16,
    _10: [u8; 22],
    pub service: [u8; 32],
    _64: [u8; 192],
    pub nqn: [u8; 256],
    pub address: [u8; 256],
    /// SECTYPE.
    pub security: u8,
    _769: [u8; 255],
}

impl DiscoveryRecord {
    pub const TCP: u8 = 3;
    pub const NVM_SUBSYSTEM: u8 = 2;
    pub const SECURE_CHANNEL_REQUIRED: u8 = 0b01;
    pub const TLS_1_3: u8 = 2;
}

/// A record for each export at each portal.
pub(crate) fn discovery_log(listing: &Listing) -> Vec<u8> {
    /// Told that a secure channel is "not required", Debian 12's `nvme connect-all` asks for TLS, and later
    /// ones for a key from DH-HMAC-CHAP. So that is left unsaid.
    const FLOW_CONTROL_OPTIONAL: u8 = 0b100;
    let header = DiscoveryHeader {
        generation: listing.generation.into(),
        records: ((listing.names.len() * listing.portals.len()) as u64).into(),
        _16: [0; _],
    };
    let mut log = header.as_bytes().to_vec();
    for ((nqn, tls), portal) in
        listing.names.iter().flat_map(|export| listing.portals.iter().map(move |portal| (export, portal)))
    {
        let (address, ip) = (portal.address, portal.address.ip());
        let (secure_channel, security) = match tls {
            TlsOffer::Unavailable => (0, 0),
            TlsOffer::Optional => (0, DiscoveryRecord::TLS_1_3),
            TlsOffer::Required => (DiscoveryRecord::SECURE_CHANNEL_REQUIRED, DiscoveryRecord::TLS_1_3),
        };
        let record = DiscoveryRecord {
            transport: DiscoveryRecord::TCP,
            address_family: if ip.is_ipv4() { 1 } else { 2 },
            kind: DiscoveryRecord::NVM_SUBSYSTEM,
            requirements: FLOW_CONTROL_OPTIONAL | secure_channel,
            security,
            port: portal.id.into(),
            controller: ANY_CONTROLLER.into(),
            admin_queue_max: QUEUE_ENTRIES_MAX.into(),
            service: padded(&address.port().to_string(), b' '),
            nqn: padded(nqn, 0),
            address: padded(&ip.to_string(), b' '),
            ..DiscoveryRecord::new_zeroed()
        };
        log.extend(record.as_bytes());
    }
    log
}

const _: () = {
    assert!(size_of::<ControllerData>() == IDENTIFY_BYTES && size_of::<NamespaceData>() == IDENTIFY_BYTES);
    assert!(
        offset_of!(ControllerData, keep_alive_granularity) == 320
            && offset_of!(ControllerData, sgl_support) == 536
    );
    assert!(offset_of!(NamespaceData, nguid) == 104 && offset_of!(DiscoveryRecord, address) == 512);
    assert!(
        offset_of!(ControllerData, ana_transition_time) == 342 && offset_of!(NamespaceData, ana_group) == 92
    );
    assert!(size_of::<DiscoveryHeader>() == 1024 && size_of::<DiscoveryRecord>() == 1024);
};
