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
    #   remote/lite → dial → server → objstore, remote
    # Tests may reach across, to put real parts together.
    depguard:
      rules:
        words:
          files: ["${config-path}/*.go", "!$test"]
          list-mode: lax
          allow: [graft/internal/gid]
          deny:
            - { pkg: graft/, desc: the root package imports nothing else of ours }
        remote:
          files: ["**/internal/remote/**", "**/internal/objstore/**", "**/internal/pageset/**", "!$test"]
          deny:
            - { pkg: graft/internal/server, desc: an interface does not know its implementations }
            - { pkg: graft/internal/service, desc: an interface does not know its implementations }
            - { pkg: graft/internal/dial, desc: an interface does not know its implementations }
        service-side:
          files:
            - "**/internal/remote/**"
            - "**/internal/objstore/**"
            - "**/internal/pageset/**"
            - "**/internal/server/**"
            - "**/internal/service/**"
            - "**/internal/token/**"
            - "**/internal/dial/**"
            - "**/remote/lite/**"
            - "!$test"
          deny:
            - { pkg: graft/internal/replica, desc: a remote knows no client state }
            - { pkg: graft/internal/fusefs, desc: a remote knows no mount }
            - { pkg: graft/cmd, desc: nothing imports the command }
        server:
          files: ["**/internal/server/**", "!$test"]
          deny:
            - { pkg: graft/internal/service, desc: the server knows no HTTP }
            - { pkg: graft/internal/dial, desc: dial imports the server }
        client-side:
          files: ["**/internal/replica/**", "**/internal/fusefs/**", "**/internal/tracker/**", "**/internal/sqlite/**", "!$test"]
          deny:
            - { pkg: graft/internal/server, desc: a client knows a remote by its interface only }
            - { pkg: graft/internal/service, desc: a client knows a remote by its interface only }
            - { pkg: graft/internal/objstore, desc: a client knows a remote by its interface only }
            - { pkg: graft/internal/dial, desc: a client is handed its remote }
            - { pkg: graft/cmd, desc: nothing imports the command }
        replica:
          files: ["**/internal/replica/**", "!$test"]
          deny:
            - { pkg: graft/internal/fusefs, desc: the replica knows no FUSE }
            - { pkg: github.com/hanwen/go-fuse, desc: the replica knows no FUSE }
        tracker:
          files: ["**/internal/tracker/**", "!$test"]
          deny:
            - { pkg: graft/internal/fusefs, desc: the tracker has no kernel in it }
            - { pkg: graft/internal/fusedev, desc: the tracker has no kernel in it }
            - { pkg: github.com/hanwen/go-fuse, desc: the tracker has no kernel in it }
            - { pkg: graft/internal/replica, desc: the tracker knows a volume by its interface only }
        black-box:
          files: ["**/integration/**"]
          deny:
            - { pkg: graft/internal/tracker, desc: integration tests go through the built binary }
            - { pkg: graft/internal/fusefs, desc: integration tests go through the built binary }
            - { pkg: graft/internal/replica, desc: integration tests go through the built binary }
  exclusions:
    presets:
      - std-error-handling

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
