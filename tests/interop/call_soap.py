"""Calls each operation of the SOAP face through zeep, as a workflow script would."""

import json
import pathlib
import sys
import time
import urllib.parse

import requests
import zeep

given = json.loads(sys.argv[1])
OWN = "urn:axmedis:00000:obj:11111111-0000-4000-8000-000000000000"
WSDL = "/WebServices/P2PMonitoring?wsdl"


def service(origin, token, basic=False):
    session = requests.Session()
    if basic:
        session.auth = ("anybody", token)
    else:
        session.headers["Authorization"] = f"Bearer {token}"
    return zeep.Client(origin + WSDL, transport=zeep.Transport(session=session)).service


def until(check):
    for _ in range(1200):
        if found := check():
            return found
        time.sleep(0.1)
    raise TimeoutError


def fault(words, operation, *arguments):
    try:
        operation(*arguments)
    except zeep.exceptions.Fault as error:
        assert error.code == "soap:Client" and words in error.message, error.message
    else:
        raise AssertionError(f"no fault for {arguments}")


assert requests.get(given["factory"] + WSDL).status_code == 401
as_form = {"data": "<a/>", "auth": ("", given["publisher"]), "headers": {"Content-Type": "text/plain"}}
assert requests.post(given["factory"] + WSDL, **as_form).status_code == 415
factory = service(given["factory"], given["publisher"])
reader = service(given["factory"], given["reader"], basic=True)
hub = service(given["hub"], given["hub_reader"])
assert reader.getVersion().startswith("axep ")

fault("needs publish", reader.publishObject, OWN, "", given["torrent"])
fault("api.folders", factory.publishObject, OWN, "", "/etc/hostname")
assert factory.publishObject(OWN, "http://tracker.invalid/announce", given["torrent"]) is True
(own,) = reader.getPublishedObjectList()
assert (own.AXOID, own.localFileName, len(own.infoHash)) == (OWN, "own.txt", 40)
assert reader.getStatus({"localFileName": "own.txt"}) == "seeding"

film = {"AXOID": given["film"]}
assert factory.downloadObject1("film & <b>.mkv", "") is True
until(lambda: reader.getDownloadStatus(film).downloadedKBytes > 0)
running = reader.getDownloadStatus(film)
assert (running.numberofSeeds, running.peersList.peer) == (1, ["hub"]), running
offered = hub.getPublicationStatus(film)
assert offered.peersList.peer == ["factory"] and offered.uploadedKBytes > 0, offered
assert (offered.numberOfSeeds, offered.segmentsPeers.item[0].peer) == (1, "factory"), offered
assert factory.controlDownloadingObject(film, "stop") is True
assert reader.getStatus(film) == "paused"
fault("has not arrived", reader.getDownloadedObjectURL, film)
assert factory.controlDownloadingObject(film, True) is True
until(lambda: reader.getStatus(film) == "seeding")
done = reader.getDownloadStatus(film)
assert (done.downloadPercentage, done.downloadedKBytes, done.eta) == (100, 3072, 0), done
assert done.elapsed > 0 and done.status == "seeding", done
url = urllib.parse.urlparse(reader.getDownloadedObjectURL(film))
path = pathlib.Path(urllib.parse.unquote(url.path))
assert (url.scheme, path.stat().st_size) == ("file", 3 << 20)

one, two = given["open"]
assert factory.downloadObjectURL(one["torrent"]) is True
pathlib.Path(given["saved"]).write_bytes(requests.get(two["torrent"]).content)
assert factory.downloadObject(given["saved"]) is True
names = {item.localFileName for item in reader.getDownloadingObjectList()}
assert names == {"film & <b>.mkv", "one", "two"}, names

assert factory.removeDownloadedObject(film) is True and not path.exists()
assert factory.removePublishedObject({"AXOID": OWN}) is True
assert not reader.getPublishedObjectList()
fault("is not in the list", reader.getStatus, film)
