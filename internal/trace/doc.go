// Package trace reads I/O traces in many formats as one stream of requests,
// and writes the format in which Ballast records its own.
//
// Readers stream: they allocate nothing for each request, and their memory
// grows with the number of devices, clients and objects, not of requests.
// "ballast help trace-formats" describes the formats that are read.
//
// # The recorded format
//
// This is version 1, which every later release will read. Fixed-size integers
// are little-endian. A uvarint is unsigned LEB128, and a varint is the same
// after zigzag encoding, as in [encoding/binary].
//
//	file    = magic version block...
//	magic   = 89 "BALLAST" 0D 0A     10 bytes
//	version = u16                    1
//	block   = length frame           a u32, then that many bytes of zstd with a checksum
//
// A block holds whole records, and is at most 1 MiB both as stored and
// decompressed. The writer ends a block at 128 KiB, or one second after its
// first record. So a recorder that is killed loses about a second, and the same
// bytes can be followed live over a socket.
//
// Each record starts with a tag byte. A tag below 80 (hexadecimal) is followed
// by a uvarint length and a body of that length. Readers skip such tags that
// they do not know, and any extra bytes after the fields of 01, 03, 04, 05 and 07.
//
//	01  The first record: layer (uvarint) and start (varint). Layer 1 is below
//	    the kernel's cache, 2 is the daemon, 3 is the kernel's cache itself, and
//	    any other is unknown. Start is in nanoseconds since 1970.
//	02  A name. It declares the next device, counting from 0, and may come at
//	    any point before that device's first request.
//	03  A count (uvarint) of the requests that were lost here.
//	04  No body. The recording is complete; a file without this was cut short.
//	05  Device, reads, bytes, wait and cost (uvarints): the daemon's reads of a
//	    source since the last such record, the nanoseconds that they took, and
//	    the present cost of a miss.
//	06  Device, cache and steered (uvarints), then a path: the device has a file
//	    system mounted there. Cache is the bytes that the kernel's page cache had
//	    before the recorder started, or 0, and steered is 1 if Ballast was
//	    steering it.
//	07  Probe, open, read, write, copy, memory and recorder (uvarints), each 0 if it
//	    was not measured: the nanoseconds that recording added to a read; those that
//	    the mount adds on this host to an open, to a read or a write of a page, and
//	    for each further MiB; the bytes that its daemon takes beside the cache; and
//	    those that the recorder took from the kernel's cache.
//
// A tag from 80 to 87 is a request. Bit 0 marks a write, bit 1 an object field
// and bit 2 a client field. "Previous" below is the block's previous request,
// or all zeros at the start of a block.
//
//	device   uvarint            a declared device
//	time     varint             nanoseconds since the start, less the previous time
//	offset   varint             bytes, less the end of the previous request
//	length   uvarint            bytes, from 1 to 2^30
//	latency  uvarint            nanoseconds, or 0 if unknown
//	object   uvarint, if bit 1  a file of a directory device; otherwise as previous
//	client   uvarint, if bit 2  up to 2^32-1; otherwise as previous
package trace
