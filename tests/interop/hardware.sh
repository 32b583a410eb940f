#!/usr/bin/env bash
# The SPDK runtime in a guest: emulated NVMe drives under VFIO, behind an emulated IOMMU, with hugepages, and NVMe/RDMA over Soft-RoCE.
# The guest's processor has no AVX-512, so SPDK must not be built for one that has.
# shellcheck source=tests/daemon.sh
source "$(dirname "$0")/../daemon.sh"
# shellcheck source=tests/interop/guest.sh
source "$(dirname "$0")/guest.sh"

guest_programs=(busybox nvme mke2fs e2fsck rdma)
guest_modules+=(vfio-pci vfio_iommu_type1 crc32_generic rdma_rxe rdma_ucm nvme-rdma)
guest_files=(/etc/libibverbs.d/rxe.driver /usr/lib/x86_64-linux-gnu/libibverbs/librxe-*.so /usr/lib/ssl/openssl.cnf)
guest_init='guest-hardware.sh' guest_seconds=1200
lacking=$(guest_lacks)
[[ -z $lacking && -e ${guest_files[1]} ]] || { echo "skipped: the guest needs ${lacking:-ibverbs-providers}" && exit 0; }
install -s "$binary" "$work/tierline"
guest_programs+=("$work/tierline")

# SPDK looks at the width of an Intel IOMMU only beside an Intel processor, and so takes this one for wide enough.
guest_hardware=(-machine q35 -cpu max -m 3072 -device "intel-iommu,intremap=on,aw-bits=48")
for slot in 10 11 12 13; do
    guest_hardware+=(-drive "if=none,id=drive$slot,file=$(sparse drive$slot 192M),format=raw,cache=unsafe" -device "nvme,serial=$slot,addr=$slot,drive=drive$slot")
done

echo "Linux $(guest_kernel), with emulated hardware:"
start_guest loglevel=1 intel_iommu=on hugepages=512 "nqn=$nqn"
await_guest "made a pool on PCIe drives under VFIO, in hugepages"
await_guest "passed a verified load over TCP"
await_guest "wrote to ext4 over RDMA"
await_guest "rode out a kill -9 over RDMA"
await_guest "passed fsck and a scrub"
await_guest "stopped cleanly"
wait "$guest"
