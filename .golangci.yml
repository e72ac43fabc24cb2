version: "2"

run:
  timeout: 10m

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - gocheckcompilerdirectives
    - gocritic
    - intrange
    - makezero
    - misspell
    - nilnesserr
    - nolintlint
    - reassign
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
    # Imports run one way:
    #   cmd → fusefs → replica → remote → graft
    #   remote/lite → remote/dial → server → internal/objstore, remote
    # Tests may reach across, to put real parts together.
    depguard:
      rules:
        root:
          files: ["${config-path}/*.go", "!$test"]
          list-mode: lax
          allow: [graft/internal/gid]
          deny:
            - { pkg: graft/, desc: the root package imports nothing else of ours }
        remote:
          files:
            - "${config-path}/remote/**"
            - "${config-path}/internal/**"
            - "!${config-path}/remote/dial/**"
            - "!${config-path}/remote/lite/**"
            - "!$test"
          deny:
            - { pkg: graft/server, desc: an interface does not know its implementations }
            - { pkg: graft/remote/dial, desc: an interface does not know its implementations }
        remote-side:
          files: ["${config-path}/remote/**", "${config-path}/server/**", "${config-path}/internal/**", "!$test"]
          deny:
            - { pkg: graft/replica, desc: a remote knows no client state }
            - { pkg: graft/fusefs, desc: a remote knows no mount }
            - { pkg: graft/cmd, desc: nothing imports the command }
        server:
          files: ["${config-path}/server/**", "!$test"]
          deny:
            - { pkg: graft/server/httpapi, desc: only the command imports the HTTP API }
            - { pkg: graft/remote/dial, desc: dial imports the server }
        client-side:
          files: ["${config-path}/replica/**", "${config-path}/fusefs/**", "!$test"]
          deny:
            - { pkg: graft/server, desc: a client knows a remote by its interface only }
            - { pkg: graft/internal/objstore, desc: a client knows a remote by its interface only }
            - { pkg: graft/remote/dial, desc: a client is handed its remote }
            - { pkg: graft/cmd, desc: nothing imports the command }
        replica:
          files: ["${config-path}/replica/**", "!$test"]
          deny:
            - { pkg: graft/fusefs, desc: the replica knows no FUSE }
            - { pkg: github.com/hanwen/go-fuse, desc: the replica knows no FUSE }
        tracker:
          files: ["${config-path}/fusefs/internal/tracker/**", "!$test"]
          deny:
            - { pkg: graft/fusefs$, desc: the tracker has no kernel in it }
            - { pkg: graft/fusefs/internal/fusedev, desc: the tracker has no kernel in it }
            - { pkg: github.com/hanwen/go-fuse, desc: the tracker has no kernel in it }
            - { pkg: graft/replica, desc: the tracker knows a volume by its interface only }
        black-box:
          files: ["${config-path}/integration/**"]
          deny:
            - { pkg: graft/fusefs, desc: integration tests go through the built binary }
            - { pkg: graft/replica, desc: integration tests go through the built binary }
  exclusions:
    presets:
      - std-error-handling

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
