//! Pages of the tables that grow with the HDDs, on their way through the caches.

use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, BlockSet, PoolChunk, Span};
use tierline_format::table::{Kind, Page, Stamp};
use tierline_policies::caching::{Arrival, CachingPolicy};
use tierline_reactor::Buffer;

use super::{Cache, Hint};
use crate::store::paged::{PageId, Pager};
use crate::store::tables::read_pages;

impl Cache {
    fn address_of(&self, kind: Kind, PageId(shard, page): PageId) -> (PoolChunk, usize) {
        let block = self.lane.groups.layout.block_of(kind, page);
        (PoolChunk { shard, row: block.row() }, block.within_chunk())
    }
}

fn hint(kind: Kind, policy: CachingPolicy) -> Hint {
    Hint::metadata(if kind == Kind::Checksums { Arrival::Checksums } else { Arrival::Metadata }, policy)
}

impl Pager for Cache {
    async fn read_page(&self, kind: Kind, id: PageId, policy: CachingPolicy) -> Result<Page, Failure> {
        let ((chunk, block), table) = (self.address_of(kind, id), self.lane.table(kind, id.0));
        let from_disk = async |_, _: &_, into: &mut [u8]| {
            read_pages(self.lane.groups.locations(table), table, std::iter::once(id.1), into).await?;
            table.decode(id.1, into).map(drop).ok_or(Failure::Checksum)
        };
        let (span, mut data) = (Span::whole(block..block + 1), Buffer::recycled(BLOCK_BYTES));
        self.read_through(
            (chunk, span),
            BlockSet::of(span.blocks()),
            hint(kind, policy),
            &mut data,
            from_disk,
        )
        .await?;
        table.decode(id.1, &data).ok_or(Failure::Checksum)
    }

    fn forget_page(&self, kind: Kind, id: PageId) {
        let (chunk, block) = self.address_of(kind, id);
        self.drop_copies(chunk, block..block + 1);
    }

    fn offer_page(&self, kind: Kind, id: PageId, page: &Page) {
        let ((chunk, block), hint) = (self.address_of(kind, id), hint(kind, CachingPolicy::AUTO));
        // A leaf is wanted only if its volume's policy says so, which the next read of it will tell.
        if kind == Kind::Checksums && self.admits(hint) {
            let mut data = Buffer::recycled(BLOCK_BYTES);
            self.lane.table(kind, id.0).encode(id.1, Stamp::default(), page, &mut data);
            self.offers.push(self.key(chunk, block).1, hint.offer, &data);
        }
    }
}
