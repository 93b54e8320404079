#!/bin/sh
# What the administrator of the guest that boots systemd does: "install" before the
# boot, and "use" after it.
set -eu

install_package() {
	modprobe -a crc32c_generic ext4 virtio_blk loop fuse
	# None of the host's own services, or its marks of a container.
	rm -rf /etc/systemd/system/*.wants /.dockerenv
	dpkg --no-triggers -i /ballast-test/ballast.deb
	mkdir -p /etc/systemd/system/ballast.service.d /srv/data /srv/tree /srv/media /mnt/tree
	install -m644 /ballast-test/mount.conf /etc/systemd/system/ballast.service.d/
	echo tree >/srv/tree/file
	cat >/etc/ballast/ballast.toml <<-END
		cache = "32MiB"
		latency = "self"
		mount = "/mnt/fast"
		device = [{name = "disk", source = "/dev/vda", writeback = true}, {name = "media", source = "/srv/media", inplace = true}]
	END
	cat >/etc/fstab <<-END
		/mnt/fast/disk /srv/data ext4 loop 0 0
		/srv/tree /mnt/tree ballast cache=8MiB,latency=self,admin=unix:/run/tree.sock 0 0
	END
	cat >/etc/systemd/system/ballast-test.service <<-END
		[Unit]
		After=ballast.service
		SuccessAction=poweroff
		FailureAction=poweroff
		[Service]
		Type=oneshot
		ExecStart=/bin/sh /ballast-test/steps.sh use
		StandardOutput=file:/dev/console
		[Install]
		WantedBy=multi-user.target
	END
	systemctl enable ballast ballast-test
	systemctl mask serial-getty@ttyS0 getty@tty1 systemd-logind ldconfig systemd-firstboot systemd-tmpfiles-setup systemd-hwdb-update
}

main_pid() { systemctl show --property=MainPID --value ballast; }

use() {
	trap 'journalctl --no-pager -u ballast -u srv-data.mount -u mnt-tree.mount' EXIT
	set -x
	mountpoint /srv/data
	mountpoint /srv/media
	test "$(cat /mnt/tree/file)" = tree

	fio --name=load --eta=never --directory=/srv/data --size=4m --rw=randrw --direct=1 --rate_iops=20 --time_based --runtime=1000 \
		--verify=crc32c --verify_backlog=8 --verify_fatal=1 --verify_state_save=0 --output=/run/fio.txt &
	until [ -s /srv/data/load.0.0 ]; do sleep 1; done
	before=$(main_pid)
	dpkg --no-triggers -i /ballast-test/ballast.deb
	while [ -e "/proc/$before" ]; do sleep 1; done
	systemctl is-active ballast
	test "$(main_pid)" != "$before"
	test "$(readlink "/proc/$(main_pid)/exe")" = /usr/bin/ballast
	systemctl reload ballast
	kill -INT $!
	wait $! || true
	grep 'err= 0' /run/fio.txt

	systemctl stop ballast
	test "$(systemctl show --property=Result --value ballast)" = success
	test "$(journalctl -u ballast | grep -c SIGKILL)" = 0
	systemctl start ballast srv-data.mount

	# This is left in memory, for the shutdown to save.
	echo saved >/srv/data/last
	echo "the guest's steps passed"
}

if [ "$1" = install ]; then install_package; else use; fi
