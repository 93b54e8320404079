package steer

import (
	"cmp"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/steer/memory"
	"github.com/ballastcache/ballast/internal/storage/topology"
	"github.com/ballastcache/ballast/internal/text/size"
)

// followHost notices mounts, unmounts and changes of the memory limit.
func (s *Steerer) followHost(mountTable int) {
	defer unix.Close(mountTable)
	mountChecks, limitChecks := time.Tick(500*time.Millisecond), time.Tick(3*time.Second)
	table := []unix.PollFd{{Fd: int32(mountTable), Events: unix.POLLPRI}}
	for {
		var err error
		select {
		case <-s.done:
			return
		case <-mountChecks:
			if changed, _ := unix.Poll(table, 0); changed > 0 {
				err = s.remount()
			}
		case <-limitChecks:
			err = s.findDomain()
		}
		if err != nil {
			s.log.Warn("cannot follow a change of the host", "error", err)
		}
	}
}

func (s *Steerer) remount() error {
	s.changing.Lock()
	defer s.changing.Unlock()
	mounted, err := topology.Local().FileSystems()
	if err != nil {
		return err
	}
	c, points := s.Config(), s.points()
	if s.everything {
		points = discover(&c, mounted)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.arrange(c, points, mounted)
}

func (s *Steerer) findDomain() error {
	domain, err := memory.Find()
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped {
		domain.Close()
		return nil
	}
	if domain.Limit != s.domain.Limit || domain.Cgroup != s.domain.Cgroup {
		s.log.Info("the memory to steer has changed", "memory", size.Format(domain.Limit), "of", cmp.Or(domain.Cgroup, "the host"))
	}
	s.domain.Close()
	s.domain = domain
	return s.pages.Confine(domain.Levels)
}
