#![no_main]

use tierline_format::BLOCK_BYTES;
use tierline_format::compression::Codecs;
use tierline_format::entries::PlaceEntry;
use tierline_format::packs::{FRAME_BYTES, Packed};

// The first byte is the form of a compressed block, and the rest are its cells.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&form, cells)) = input.split_first() else { return };
    if let Some(at) = Packed::of(PlaceEntry { form, ..PlaceEntry::default() }) {
        let mut cells = cells.to_vec();
        cells.resize(at.cells().len() * BLOCK_BYTES, 0);
        at.unpack(&mut Codecs::default(), &cells, &mut [0; FRAME_BYTES]);
    }
});
