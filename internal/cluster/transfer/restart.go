package transfer

// AskPeersLast moves the peers below the other tiers of each disk. A restart opens
// the SSD tier after the disks have joined the cluster. No disk may leave meanwhile.
func (x *Exchange) AskPeersLast() {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, o := range x.objects {
		if o.device.partition == nil {
			o.removeTier()
			o.addTier()
		}
	}
}
