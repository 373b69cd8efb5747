# pyFF as an MDQ responder: signed SAML metadata, and JSON for discovery services.
- when update:
    - load:
        - metadata
    - break
- when request:
    - select
    - pipe:
        - when accept application/samlmetadata+xml application/xml:
            - first
            - finalize:
                cacheDuration: PT1H
                validUntil: P5D
            - sign:
                key: signer.key
                cert: signer.crt
            - emit application/samlmetadata+xml
            - break
        - when accept application/json:
            - discojson
            - emit application/json
            - break
