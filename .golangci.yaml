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
          files: ["**/partition/*.go", "**/cache/policy/*.go", "**/internal/coop/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/ballastcache/ballast/partition
            - github.com/ballastcache/ballast/internal/pagemap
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
            - github.com/ballastcache/ballast/internal/aligned
            - github.com/ballastcache/ballast/internal/bridge
            - github.com/ballastcache/ballast/internal/size
          deny:
            - { pkg: github.com/ballastcache/ballast, desc: the cache knows its stores and its costs only through interfaces }
        below-the-cache:
          files: ["**/bpf/*.go", "**/devices/*.go", "**/internal/nbd/*.go", "**/internal/directio/*.go", "!$test"]
          deny:
            - { pkg: github.com/ballastcache/ballast/cache, desc: reads flow from the cache to here }
            - { pkg: github.com/ballastcache/ballast/partition, desc: reads flow from the cache to here }
            - { pkg: github.com/ballastcache/ballast/internal/peer, desc: reads flow from the cache to here }
            - { pkg: github.com/ballastcache/ballast/internal/mount, desc: reads flow from the cache to here }
        simulator:
          files: ["**/internal/sim/**", "**/internal/trace/*.go", "**/internal/workload/*.go", "**/internal/model/*.go", "!$test"]
          deny:
            - { pkg: github.com/ballastcache/ballast/cache$, desc: the simulator runs in virtual time }
            - { pkg: github.com/ballastcache/ballast/devices, desc: the simulator runs in virtual time }
            - { pkg: github.com/ballastcache/ballast/bpf, desc: the simulator runs in virtual time }
            - { pkg: github.com/ballastcache/ballast/internal/peer, desc: the simulator runs in virtual time }
        daemon-on-top:
          files: ["!**/cmd/**", "!**/internal/scenario/*.go", "!$test"]
          deny:
            - { pkg: github.com/ballastcache/ballast/internal/daemon, desc: only commands and the scenario runner start a daemon }
        shipped:
          files: ["!$test", "!**/internal/testenv/*.go"]
          deny:
            - { pkg: github.com/ballastcache/ballast/internal/testenv, desc: it is for tests }
  exclusions:
    presets: [std-error-handling]

formatters:
  enable: [gofmt]
