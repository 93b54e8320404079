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
          deny:
            - { pkg: os, desc: the daemon and the simulator share this code, so it does no I/O }
            - { pkg: net, desc: the daemon and the simulator share this code, so it does no I/O }
            - { pkg: syscall, desc: the daemon and the simulator share this code, so it does no I/O }
  exclusions:
    presets: [std-error-handling]

formatters:
  enable: [gofmt]
