#!/bin/busybox sh
# The first process of the guest that boots systemd. It lays a writable layer over
# the host's files, installs the package there as an administrator would, and boots.
set -e
trap 'busybox poweroff -f' EXIT
export PATH=/bin:/sbin:/usr/bin:/usr/sbin

for module in /modules/*; do busybox insmod "$module"; done
busybox mkdir /host /layer /new
busybox mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /host
busybox mount -t tmpfs tmpfs /layer
busybox mkdir /layer/upper /layer/work
busybox mount -t overlay -o lowerdir=/host,upperdir=/layer/upper,workdir=/layer/work overlay /new
busybox mkdir -p /new/lib/modules
busybox mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 modules /new/lib/modules
busybox mount -t proc proc /new/proc
busybox mount -t devtmpfs devtmpfs /new/dev
busybox mount -t tmpfs tmpfs /new/run
busybox mv /tests /new/ballast-test

busybox chroot /new /bin/sh /ballast-test/steps.sh install
exec busybox switch_root /new /lib/systemd/systemd
