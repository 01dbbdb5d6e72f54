"""A model is used as its own library would use it, or is refused. These are tiny ones with random weights."""

from pathlib import Path

import pytest
import torch
from PIL import Image

from lightning_bilevel import SetupError
from lightning_bilevel.labels.cleaning.encoders import ImageEncoder, TextEncoder

pytestmark = pytest.mark.slow

SMALL = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
VOCABULARY = {word: number for number, word in enumerate(["[CLS]", "[PAD]", "[SEP]", "[UNK]", "[MASK]", "a", "b"])}


@pytest.fixture
def hf():
    import transformers

    return transformers


IMAGE_MODELS = {
    "MobileViT": lambda hf: (
        hf.MobileViTModel(hf.MobileViTConfig(hidden_sizes=[8] * 3, neck_hidden_sizes=[8] * 7, num_attention_heads=2)),
        hf.MobileViTImageProcessor(),
    ),
    "ViT": lambda hf: (hf.ViTModel(hf.ViTConfig(image_size=96, **SMALL)), hf.ViTImageProcessor(do_normalize=False)),
    "MAE": lambda hf: (
        hf.ViTMAEModel(hf.ViTMAEConfig(image_size=96, mask_ratio=0.75, **SMALL)),
        hf.ViTImageProcessor(),
    ),
    "CLIP": lambda hf: (
        hf.CLIPModel(hf.CLIPConfig(text_config=SMALL, vision_config={"image_size": 96, "patch_size": 16, **SMALL})),
        hf.CLIPProcessor(image_processor=hf.CLIPImageProcessor(), tokenizer=hf.CLIPTokenizer()),
    ),
}


@pytest.mark.parametrize("name", IMAGE_MODELS)
def test_an_image_s_features_are_the_library_s_own(name, hf):
    model, processor = IMAGE_MODELS[name](hf)
    for part in (model.eval(), processor):
        part.save_pretrained("model")
    (image := Image.fromarray(torch.randint(256, (96, 96, 3), dtype=torch.uint8).numpy())).save("a.png")
    pixels = processor(images=image, do_resize=False, do_center_crop=False, return_tensors="pt")["pixel_values"]
    model.config.mask_ratio = 0.0
    outputs = getattr(model, "vision_model", model)(pixel_values=pixels)
    wanted = outputs.last_hidden_state.mean(1) if name == "MAE" else outputs.pooler_output
    torch.testing.assert_close(ImageEncoder("./model", None, 96).encode([Path("a.png")])[0], wanted, atol=1e-4, rtol=0)


TEXT_MODELS = {
    "T5": lambda hf: (hf.T5EncoderModel(hf.T5Config(d_ff=16, d_kv=8, vocab_size=7, **SMALL)), {}),
    "short RoBERTa": lambda hf: (
        hf.RobertaModel(hf.RobertaConfig(max_position_embeddings=130, vocab_size=7, **SMALL)),
        {"model_max_length": 128},
    ),
    "XLNet": lambda hf: (hf.XLNetModel(hf.XLNetConfig(vocab_size=7, d_model=16, n_layer=1, n_head=2, d_inner=16)), {}),
    "GPT-2": lambda hf: (hf.GPT2Model(hf.GPT2Config(vocab_size=7, **SMALL)), {"padding_side": "left"}),
}


@pytest.mark.parametrize("name", TEXT_MODELS)
def test_a_text_s_features_do_not_depend_on_its_neighbours(name, hf, monkeypatch):
    model, options = TEXT_MODELS[name](hf)
    for part in (model, hf.BertTokenizer(vocab=VOCABULARY, **options)):
        part.save_pretrained("model")
    alone = (encoder := TextEncoder("model")).encode(["a b"])
    monkeypatch.setenv("XDG_CACHE_HOME", "another")
    torch.testing.assert_close(encoder.encode(["a b", "b " * 300])[:1], alone, atol=1e-4, rtol=0)


def test_an_incomplete_folder_is_refused_and_an_unknown_language_is_named(hf, messages):
    from safetensors.torch import save_file

    (model := hf.BertModel(hf.BertConfig(vocab_size=7, **SMALL))).save_pretrained("model")
    with pytest.raises(SetupError, match="tokenizer"):
        TextEncoder("model")
    hf.BertTokenizer(vocab=VOCABULARY).save_pretrained("model")
    TextEncoder("model").encode(["a b a"])
    assert "unknown" not in messages.getvalue()
    TextEncoder("model").encode(["a c d e"])
    assert "75% of the tokens are unknown" in messages.getvalue()
    save_file({f"other.{name}": weight for name, weight in model.state_dict().items()}, "model/model.safetensors")
    with pytest.raises(SetupError, match=r"weights.*would be random"):
        TextEncoder("model")
