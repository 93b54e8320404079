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
          files: ["**/partition/*.go", "**/cache/policy/*.go", "**/internal/cluster/coop/*.go", "!$test"]
          list-mode: lax
          allow:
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
            - github.com/ballastcache/ballast/internal/bridge
            - github.com/ballastcache/ballast/internal/text/size
          deny:
            - { pkg: github.com/ballastcache/ballast, desc: the cache knows its stores and its costs only through interfaces }
        below-the-cache:
          files: ["**/bpf/*.go", "**/devices/*.go", "**/internal/frontend/nbd/*.go", "**/internal/storage/directio/*.go", "!$test"]
          deny:
            - { pkg: github.com/ballastcache/ballast/cache, desc: reads flow from the cache to here }
            - { pkg: github.com/ballastcache/ballast/partition, desc: reads flow from the cache to here }
            - { pkg: github.com/ballastcache/ballast/internal/cluster, desc: reads flow from the cache to here }
            - { pkg: github.com/ballastcache/ballast/internal/frontend/fuse, desc: reads flow from the cache to here }
        simulator:
          files: ["**/internal/sim/**", "**/internal/trace/*.go", "**/internal/sim/workload/*.go", "**/internal/storage/model/*.go", "!$test"]
          deny:
            - { pkg: github.com/ballastcache/ballast/cache$, desc: the simulator runs in virtual time }
            - { pkg: github.com/ballastcache/ballast/devices, desc: the simulator runs in virtual time }
            - { pkg: github.com/ballastcache/ballast/bpf, desc: the simulator runs in virtual time }
            - { pkg: github.com/ballastcache/ballast/internal/cluster, desc: the simulator runs in virtual time }
        daemon-on-top:
          files: ["!**/cmd/**", "!**/internal/tools/scenario/*.go", "!$test"]
          deny:
            - { pkg: github.com/ballastcache/ballast/internal/daemon, desc: only commands and the scenario runner start a daemon }
        shipped:
          files: ["!$test", "!**/internal/test/testenv/*.go"]
          deny:
            - { pkg: github.com/ballastcache/ballast/internal/test/testenv, desc: it is for tests }
  exclusions:
    presets: [std-error-handling]

formatters:
  enable: [gofmt]
