version: "2"

run:
  timeout: 10m

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - intrange
    - misspell
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    depguard:
      rules:
        pure:
          files: ["**/partition/*.go", "**/cache/policy/*.go", "**/internal/cluster/coop/*.go", "**/tier/admission/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/ballastcache/ballast/cache/policy
            - github.com/ballastcache/ballast/partition
            - github.com/ballastcache/ballast/internal/cluster/pagemap
          deny:
            - { pkg: os, desc: the daemon and the simulator share this code and it does no I/O }
            - { pkg: net, desc: the daemon and the simulator share this code and it does no I/O }
            - { pkg: syscall, desc: the daemon and the simulator share this code and it does no I/O }
            - { pkg: log, desc: the daemon and the simulator share this code and it does no I/O }
            - { pkg: golang.org/x/sys, desc: the daemon and the simulator share this code and it does no I/O }
            - { pkg: github.com/ballastcache/ballast, desc: the daemon and the simulator share this code and it does no I/O }
        cache:
          files: ["**/cache/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/ballastcache/ballast/cache/policy
            - github.com/ballastcache/ballast/partition
            - github.com/ballastcache/ballast/internal/storage/aligned
            - github.com/ballastcache/ballast/internal/text/size
          deny:
            - { pkg: github.com/ballastcache/ballast, desc: the cache knows its stores and its costs only through interfaces }
        below-the-cache:
          files: ["**/bpf/*.go", "**/devices/*.go", "**/internal/storage/**", "!$test"]
          deny:
            - { pkg: github.com/ballastcache/ballast/cache, desc: reads flow from there to here }
            - { pkg: github.com/ballastcache/ballast/partition, desc: reads flow from there to here }
            - { pkg: github.com/ballastcache/ballast/internal/cluster, desc: reads flow from there to here }
            - { pkg: github.com/ballastcache/ballast/internal/frontend, desc: reads flow from there to here }
            - { pkg: github.com/ballastcache/ballast/internal/volume, desc: reads flow from there to here }
            - { pkg: github.com/ballastcache/ballast/internal/steer, desc: reads flow from there to here }
        volumes:
          files: ["**/internal/volume/**", "!$test"]
          deny:
            - { pkg: github.com/ballastcache/ballast/internal/cluster, desc: front ends and peers serve volumes }
            - { pkg: github.com/ballastcache/ballast/internal/frontend, desc: front ends and peers serve volumes }
            - { pkg: github.com/ballastcache/ballast/internal/steer, desc: front ends and peers serve volumes }
        front-ends:
          files: ["**/internal/frontend/**", "!$test"]
          deny:
            - { pkg: github.com/ballastcache/ballast/internal/cluster, desc: a front end knows only volumes }
            - { pkg: github.com/ballastcache/ballast/internal/steer, desc: a front end knows only volumes }
            - { pkg: github.com/ballastcache/ballast/internal/volume/tier, desc: a front end knows only volumes }
        cluster:
          files: ["**/internal/cluster/**", "!$test"]
          deny:
            - { pkg: github.com/ballastcache/ballast/internal/frontend, desc: peers know only volumes and the cache }
            - { pkg: github.com/ballastcache/ballast/internal/steer, desc: peers know only volumes and the cache }
            - { pkg: github.com/ballastcache/ballast/internal/volume/, desc: peers know only volumes and the cache }
        members:
          files: ["**/internal/cluster/member/*.go", "**/internal/cluster/wire/*.go", "!$test"]
          deny:
            - { pkg: github.com/ballastcache/ballast/cache, desc: membership knows nothing of pages }
            - { pkg: github.com/ballastcache/ballast/internal/cluster/lease, desc: membership knows nothing of pages }
            - { pkg: github.com/ballastcache/ballast/internal/cluster/transfer, desc: membership knows nothing of pages }
            - { pkg: github.com/ballastcache/ballast/internal/volume, desc: membership knows nothing of pages }
        steer:
          files: ["**/internal/steer/**", "!$test"]
          deny:
            - { pkg: github.com/ballastcache/ballast/cache$, desc: steer works on the kernel's cache }
            - { pkg: github.com/ballastcache/ballast/internal/cluster, desc: steer works on the kernel's cache }
            - { pkg: github.com/ballastcache/ballast/internal/frontend, desc: steer works on the kernel's cache }
            - { pkg: github.com/ballastcache/ballast/internal/volume, desc: steer works on the kernel's cache }
        daemon-parts:
          files: ["**/internal/daemon/*/*.go", "!$test"]
          deny:
            - { pkg: github.com/ballastcache/ballast/cache$, desc: commands use these without a daemon }
            - { pkg: github.com/ballastcache/ballast/internal/cluster, desc: commands use these without a daemon }
            - { pkg: github.com/ballastcache/ballast/internal/trace/record, desc: commands use these without a daemon }
            - { pkg: github.com/ballastcache/ballast/internal/volume, desc: commands use these without a daemon }
        simulator:
          files: ["**/internal/sim/**", "**/internal/trace/*.go", "**/internal/storage/model/*.go", "!$test"]
          deny:
            - { pkg: github.com/ballastcache/ballast/bpf, desc: the simulator runs in virtual time }
            - { pkg: github.com/ballastcache/ballast/cache$, desc: the simulator runs in virtual time }
            - { pkg: github.com/ballastcache/ballast/devices, desc: the simulator runs in virtual time }
            - { pkg: github.com/ballastcache/ballast/internal/cluster$, desc: the simulator runs in virtual time }
            - { pkg: github.com/ballastcache/ballast/internal/cluster/lease, desc: the simulator runs in virtual time }
            - { pkg: github.com/ballastcache/ballast/internal/cluster/member, desc: the simulator runs in virtual time }
            - { pkg: github.com/ballastcache/ballast/internal/cluster/transfer, desc: the simulator runs in virtual time }
        daemon-on-top:
          files: ["!**/cmd/**", "!**/internal/tools/**", "!$test"]
          deny:
            - { pkg: github.com/ballastcache/ballast/internal/daemon$, desc: only commands and tools start a daemon }
        shipped:
          files: ["!$test", "!**/internal/test/testenv/*.go"]
          deny:
            - { pkg: github.com/ballastcache/ballast/internal/test/testenv, desc: it is for tests }
  exclusions:
    presets: [std-error-handling]

formatters:
  enable: [gofmt]
