//! Encrypts what goes to a device, and decrypts what comes from it.

use std::rc::Rc;

use super::{Channel, Operation, Request};
use crate::{ALIGNMENT, Buffer, PageCipher, SharedBytes};

/// It has to lie above any channel that sends requests on in memory of their own.
pub struct Encrypted {
    channel: Rc<dyn Channel>,
    /// Only this reactor counts its references.
    cipher: Rc<PageCipher>,
    /// What lies before this offset stays as it is.
    start: u64,
}

impl Encrypted {
    pub fn new(channel: Rc<dyn Channel>, cipher: PageCipher, start: u64) -> Self {
        Self { channel, cipher: Rc::new(cipher), start }
    }
}

impl Channel for Encrypted {
    fn submit(&self, mut request: Request) {
        if request.offset() + request.size() as u64 > self.start {
            match request.operation() {
                Operation::Read => request.decrypt_later(&self.cipher),
                Operation::Write => request.encrypt(&self.cipher),
                Operation::Flush | Operation::Discard => {}
            }
        }
        self.channel.submit(request);
    }
}

/// Some pages in a batch's memory, and where their device has them.
#[derive(Clone)]
pub(super) struct Pages {
    pub cipher: Rc<PageCipher>,
    pub offset: u64,
    pub data: *mut u8,
    pub len: usize,
}

impl Pages {
    fn first(&self) -> u64 {
        self.offset / ALIGNMENT as u64
    }
}

/// What a batch keeps for its encrypted requests.
#[derive(Default)]
pub(super) struct Ciphertexts {
    written: Vec<(Pages, SharedBytes)>,
    pub read: Vec<Pages>,
}

impl Ciphertexts {
    /// Both members of a mirror get the same, so one of the last few may do.
    pub fn of_write(&mut self, pages: Pages, plaintext: &[u8]) -> SharedBytes {
        const LOOKED_AT: usize = 16;
        let is_same = |other: &Pages| {
            (other.offset, other.data, other.len) == (pages.offset, pages.data, pages.len)
                && other.cipher.is_same(&pages.cipher)
        };
        let made = self.written.iter().rev().take(LOOKED_AT).find(|(other, _)| is_same(other));
        let ciphertext = made.map(|(_, ciphertext)| ciphertext.clone()).unwrap_or_else(|| {
            let mut buffer = Buffer::recycled(plaintext.len());
            for (number, (page, plain)) in
                (pages.first()..).zip(buffer.chunks_mut(ALIGNMENT).zip(plaintext.chunks(ALIGNMENT)))
            {
                page.copy_from_slice(plain);
                pages.cipher.encrypt(number, page);
            }
            buffer.into()
        });
        self.written.push((pages, ciphertext.clone()));
        ciphertext
    }

    pub fn last_written(&self) -> Option<&SharedBytes> {
        self.written.last().map(|(_, ciphertext)| ciphertext)
    }

    /// # Safety
    /// The reads must have ended, and their memory must still be the caller's alone.
    pub unsafe fn decrypt_reads(&mut self) {
        for pages in self.read.drain(..) {
            // SAFETY: the caller vouches for it.
            pages
                .cipher
                .decrypt(pages.first(), unsafe { std::slice::from_raw_parts_mut(pages.data, pages.len) });
        }
    }

    pub fn clear(&mut self) {
        self.written.clear();
        self.read.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::{Batch, Device, MallocDevice, WithTimeout};

    #[test]
    fn mirrors_get_one_ciphertext_other_devices_another_and_the_label_area_none() {
        crate::sim::run(1, async |_| {
            let (cipher, plain) = (PageCipher::new(&[[1; 32], [2; 32]]), Buffer::zeroed(2 * ALIGNMENT));
            let raw = [(); 3].map(|()| MallocDevice::new("disk".into(), 1 << 20).unwrap().channel());
            let channels = [(0, 7), (1, 7), (2, 8)].map(|(index, device)| {
                let channel = Rc::new(WithTimeout::new(raw[index].clone()));
                Rc::new(Encrypted::new(channel, cipher.for_device(device), 8192)) as Rc<dyn Channel>
            });
            let mut batch = Batch::new();
            for offset in [0, 8192] {
                channels.iter().for_each(|channel| batch.write(&**channel, offset, &plain));
            }
            batch.finish().await.unwrap();

            let mut found = [(); 3].map(|()| Buffer::zeroed(4 * ALIGNMENT));
            for ((raw, channel), found) in raw.iter().zip(&channels).zip(&mut found) {
                channel.read(8192, &mut found[8192..]).await.unwrap();
                assert!(found[8192..] == *plain);
                raw.read(0, found).await.unwrap();
                assert!(found[..8192] == *plain && found[8192..] != *plain);
            }
            assert!(*found[0] == *found[1] && *found[0] != *found[2]);
        });
    }
}
