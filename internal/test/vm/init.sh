#!/bin/busybox sh
# The guest's first process. It borrows the host's programs, read-only, runs the
# tests and powers off.
set -e
trap 'busybox poweroff -f' EXIT
export PATH=/bin:/sbin:/usr/bin:/usr/sbin

for module in /modules/*; do busybox insmod "$module"; done
busybox mkdir /host
busybox mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /host
busybox mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 modules /host/lib/modules
busybox mount -t proc proc /host/proc
busybox mount -t sysfs sysfs /host/sys
busybox mount -t cgroup2 cgroup2 /host/sys/fs/cgroup
echo +memory >/host/sys/fs/cgroup/cgroup.subtree_control
busybox mount -t devtmpfs devtmpfs /host/dev
busybox mount -t tmpfs tmpfs /host/run
busybox mv /tests /host/run/tests
busybox ip link set lo up

export BALLAST_NO_SKIP=1 BALLAST_BINARY=/run/tests/ballast DM_DISABLE_UDEV=1 MDADM_NO_UDEV=1
# shellcheck disable=SC2016
exec busybox switch_root /host /bin/sh -c '
	modprobe -a crc32c_generic ext4 virtio_blk virtio_scsi sd_mod nvme loop zram fuse kyber-iosched
	mkfs.ext4 -q /dev/vda && mount /dev/vda /tmp
	status=0
	for test in /run/tests/*.test; do "$test" -test.v -test.run "$(cat /run/tests/pattern)" || status=1; done
	echo "guest tests on $(uname -r) exited with $status"
	exec busybox poweroff -f'
