// Package coop decides how the caches of several nodes work as one: where a
// missing page is looked for, what serving a peer does to the supplier's copy,
// and where a victim goes. It has no network, clock or page data. A driver, the
// daemon or the simulator, gives each [Node] events and carries out the [Call]s
// that come back. A node knows its own cache and what messages have told it.
//
// # Terms
//
// The directory lists the holders of each page, and a page's keeper is the node
// that stores that entry. A notice tells a keeper which pages a node has gained
// or lost. A singlet is the cluster's only copy of a page. Where there are
// several copies, the master is the one to preserve, and the others are
// duplicates. A guest is a page that another node forwarded here. A node's price
// is the [Worth] of the page that it would give up first. Members lend memory to
// the cluster; a server is a home that is not a member.
//
// # Driving a node
//
// Calls to a Node are serialised by the driver, and take the time on any
// monotonic clock of that node's own. The node calls back into its [Cache], so
// the driver must not hold the cache's lock. Local hits are not reported.
//
// Describe the cluster with [Node.SetMembers] and [Node.SetHome], again at each
// change. A device without a home is a shared origin, whose directory is spread
// over the members.
//
// To read pages that the cache lacks, call [Node.Miss]. It returns calls that
// cover the extent, and may run at once. For each:
//
//   - If its kind is [Origin], read the device as if there were no peers.
//   - Otherwise send its Request to the node To, whose driver passes it to
//     [Node.Handle] and sends back the Reply.
//
// Then pass the call and its reply, which is the zero Reply after an error, a
// timeout or an Origin call, to [Node.Resume], and treat the calls that it
// returns in the same way. Every page ends in a part that carries bytes or in an
// Origin call, within [MaxHops] calls. Once pages are in the cache, or will never
// be, report them to [Node.Filled].
//
// The driver that calls Handle attaches bytes to the parts marked [Supply] and
// [Await], changes the verdict to [Missing] where it no longer can, and reports
// what it sent to [Node.Supplied]. It stores the parts marked [Accept] and
// reports them to Filled.
//
// Report the cache's own victims to [Node.Evicted], as late as is convenient,
// and keep their bytes in a bounded buffer if [Strategy.Forwards]. After any of
// these methods, [Node.Outbox] may hold background calls. They are sent and
// resumed like the others, but no read waits for them, and any may be skipped.
// A [Forward] carries its victims' bytes, from that buffer or from the cache.
// Call [Node.Flush] now and then, so that a quiet node's notices go out too.
//
// # What is left to the driver
//
// Everything here is a hint: a lost, late or repeated message costs speed only.
// An object's version is part of each page's name, so versions cannot mix. The
// driver orders writes within a version. It must reach every copy without the
// directory's help, must discard bytes that were in flight across a write, and
// reports what it invalidates to [Node.Invalidated].
package coop
