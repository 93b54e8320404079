#!/bin/sh
# What the administrator of the guest that boots systemd does: "install" before the
# boot, and "use" after it.
set -eu

install_package() {
	modprobe -a crc32c_generic ext4 virtio_blk loop fuse nbd
	# None of the host's own services, or its marks of a container.
	rm -rf /etc/systemd/system/*.wants /.dockerenv
	dpkg --no-triggers -i /ballast-test/ballast.deb
	mkdir -p /etc/systemd/system/ballast.service.d /srv/data /srv/loop /srv/nbd /srv/tree /srv/media /mnt/tree
	install -m644 /ballast-test/mount.conf /etc/systemd/system/ballast.service.d/
	echo tree >/srv/tree/file
	echo media >/srv/media/file
	cat >/etc/ballast/ballast.toml <<-END
		cache = "32MiB"
		latency = "self"
		mount = "/mnt/fast"
		admin = "unix:/run/ballast/serve.sock"
		nbd = "unix:/run/ballast/nbd.sock"
		device = [
			{name = "disk", source = "/dev/vda", writeback = true},
			{name = "loop", source = "/dev/vdb", writeback = true},
			{name = "nbd", source = "/dev/vdc", writeback = true},
			{name = "media", source = "/srv/media", inplace = true},
		]
	END
	cat >/etc/fstab <<-END
		/mnt/fast/disk /srv/data ext4 loop 0 0
		/srv/tree /mnt/tree ballast cache=8MiB,latency=self,admin=unix:/run/tree.sock 0 0
	END
	cat >/etc/systemd/system/ballast-test.service <<-END
		[Unit]
		After=ballast.service ballast-steer.service
		SuccessAction=poweroff
		FailureAction=poweroff
		[Service]
		Type=oneshot
		ExecStart=/bin/sh /ballast-test/steps.sh use
		StandardOutput=file:/dev/console
		[Install]
		WantedBy=multi-user.target
	END
	systemctl enable ballast ballast-steer ballast-test
	systemctl mask serial-getty@ttyS0 getty@tty1 systemd-logind ldconfig systemd-firstboot systemd-tmpfiles-setup systemd-hwdb-update
}

main_pid() { systemctl show --property=MainPID --value "${1:-ballast}"; }

use() {
	trap 'journalctl --no-pager -u ballast -u ballast-steer -u srv-data.mount -u mnt-tree.mount' EXIT
	set -x
	mountpoint /srv/data
	mountpoint /srv/media
	test "$(cat /mnt/tree/file)" = tree

	# The steering daemon loads its probes and finds files from inside its unit's limits.
	systemctl is-active ballast-steer
	systemctl reload ballast-steer
	ballast warm /srv/data/seed
	ballast files /srv/data | grep seed
	ballast status
	steerer=$(main_pid ballast-steer)

	fio --name=load --eta=never --directory=/srv/data --size=4m --rw=randrw --direct=1 --rate_iops=20 --time_based --runtime=1000 \
		--verify=crc32c --verify_backlog=8 --verify_fatal=1 --verify_state_save=0 --output=/run/fio.txt &
	until [ -s /srv/data/load.0.0 ]; do sleep 1; done
	before=$(main_pid)
	dpkg --no-triggers -i /ballast-test/ballast.deb
	while [ -e "/proc/$before" ]; do sleep 1; done
	systemctl is-active ballast
	test "$(main_pid)" != "$before"
	test "$(readlink "/proc/$(main_pid)/exe")" = /usr/bin/ballast
	systemctl is-active ballast-steer
	test "$(main_pid ballast-steer)" != "$steerer"
	systemctl reload ballast
	kill -INT $!
	wait $! || true
	grep 'err= 0' /run/fio.txt

	systemctl stop ballast
	test "$(systemctl show --property=Result --value ballast)" = success
	test "$(journalctl -u ballast | grep -c SIGKILL)" = 0

	# After a crash the unit starts the daemon again, and the folder works. The
	# process that crashes is one that systemd did not start itself.
	systemctl start ballast
	before=$(main_pid)
	ballast restart --config /etc/ballast/ballast.toml
	while [ -e "/proc/$before" ]; do sleep 1; done
	before=$(main_pid)
	kill -KILL "$before"
	until [ "$(main_pid)" != "$before" ] && systemctl is-active --quiet ballast; do sleep 1; done
	mountpoint /srv/media
	test "$(cat /srv/media/file)" = media

	systemctl start srv-data.mount
	mount -o loop /mnt/fast/loop /srv/loop
	nbd-client -unix /run/ballast/nbd.sock -name nbd /dev/nbd0
	mount /dev/nbd0 /srv/nbd
	ballast restart --config /etc/ballast/ballast.toml
	ballast stop --admin unix:/run/ballast/serve.sock 2>&1 | grep '/dev/nbd0 on nbd'
	test "$(systemctl show --property=NRestarts --value ballast-steer)" = 0
	test "$(journalctl -u ballast-steer | grep -c level=ERROR)" = 0

	# These are left for the shutdown to save. One is written only well into it, by a
	# service that has no order with the daemon.
	echo saved | tee /srv/data/last >/srv/nbd/last
	systemd-run --property=Type=oneshot --remain-after-exit --property=ExecStop='/bin/sh -c "sleep 8; echo saved >last"' --working-directory=/srv/loop true
	echo "the guest's steps passed"
}

if [ "$1" = install ]; then install_package; else use; fi
