"""Prints as JSON what Sickle gets with each verb from a URL, by GET or by POST."""

import json
import sys

from lxml import etree
from sickle import Sickle, oaiexceptions, response

# Sickle's own parser repairs broken XML, which would hide it.
response.XMLParser = etree.XMLParser(remove_blank_text=True, resolve_entities=False)

repository = Sickle(sys.argv[1], http_method=sys.argv[2], max_retries=3)
identity = repository.Identify()
records = list(repository.ListRecords(metadataPrefix="oai_dc"))
live = [record for record in records if not record.deleted]
since = {"from": identity.earliestDatestamp[:10], "set": "hub"}
try:
    repository.ListRecords(metadataPrefix="oai_dc", until="2001-01-01")
    is_empty = False
except oaiexceptions.NoRecordsMatch:
    is_empty = True
last = repository.GetRecord(identifier=live[-1].header.identifier, metadataPrefix="oai_dc")
found = {
    "base": identity.baseURL,
    "formats": [each.metadataPrefix for each in repository.ListMetadataFormats()],
    "sets": [each.setSpec for each in repository.ListSets()],
    "live": len({record.header.identifier for record in live}),
    "deleted": len(records) - len(live),
    "of_hub": len(list(repository.ListIdentifiers(metadataPrefix="oai_dc", **since))),
    "last": last.metadata["title"],
    "nothing_before": is_empty,
}
print(json.dumps(found))
