name: graft
version: ${VERSION}
arch: ${ARCH}
section: utils
priority: optional
maintainer: The Graft maintainers
description: |-
  transactional volumes on object storage, served as files
  A volume is one file that commits at fsync, replicates to a directory, an S3
  bucket or a server, and is fetched page by page wherever it is mounted.
depends:
  - fuse3
recommends:
  - ca-certificates
suggests:
  - sqlite3
contents:
  - src: usr
    dst: /usr
    type: tree
