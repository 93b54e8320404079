package cache

// Settle waits for the store calls that are under way, reads ahead among them.
// If nothing else uses the object, its store is then idle until something does.
func (o *Object) Settle() {
	_ = o.withClaim(wholeObject, func(*claim) error { return nil }) // a closed object is idle
}

// Usage returns the memory that the object's pages take, and how much of it
// waits for write-back, in bytes.
func (o *Object) Usage() (resident, dirty int64) {
	c := o.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.bytes(o.resident), c.bytes(len(o.dirty))
}
