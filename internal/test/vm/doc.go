// Package vm tests Ballast on Debian's kernel in QEMU, which has the drivers
// that a build machine may lack: device-mapper, md, NVMe, SCSI, NFS and nbd.
//
// The test tagged vm boots the machine, and runs those tagged vmguest inside
// it. docs/development.md lists what it needs.
package vm
