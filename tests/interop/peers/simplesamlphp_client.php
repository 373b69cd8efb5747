<?php

// simplesamlphp_client.php BASE_URL ENTITY_ID CERTIFICATE: prints the entityID if SimpleSAMLphp accepts the entity.

declare(strict_types=1);

use SimpleSAML\Configuration;
use SimpleSAML\Metadata\MetaDataStorageSource;

// SimpleSAMLphp 1.19 is older than Debian's PHP.
error_reporting(E_ALL & ~E_DEPRECATED);
ini_set('display_errors', 'stderr');
ini_set('log_errors', '0');
require '/usr/share/simplesamlphp/lib/_autoload.php';

[, $baseUrl, $entityId, $certificate] = $argv;
Configuration::setPreLoadedConfig(Configuration::loadFromArray([
    'logging.handler' => 'stderr',
    'logging.level' => SimpleSAML\Logger::WARNING,
]));
$source = MetaDataStorageSource::getSource([
    'type' => 'mdq',
    'server' => $baseUrl,
    'validateFingerprint' => openssl_x509_fingerprint(file_get_contents($certificate), 'sha256'),
    'validateFingerprintAlgorithm' => 'http://www.w3.org/2001/04/xmlenc#sha256',
]);
$metadata = $source->getMetaData($entityId, 'saml20-idp-remote');
if ($metadata === null) {
    exit(1);
}
echo $metadata['entityid'], "\n";
