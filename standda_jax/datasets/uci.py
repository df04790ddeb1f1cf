"""The paper's three data sets from the UCI Machine Learning Repository, cut into its domains."""

import pandas as pd

from standda_jax.datasets.domains import Domains
from standda_jax.datasets.files import Folder, PublicTable, load_table

UCI = "https://archive.ics.uci.edu"

HEART_DISEASE = PublicTable(
    name="heart-disease",
    files=("processed.cleveland.data",),
    url=f"{UCI}/ml/machine-learning-databases/heart-disease/processed.cleveland.data",
    columns=(
        *("age", "sex", "cp", "trestbps", "chol", "fbs", "restecg", "thalach", "exang"),
        *("oldpeak", "slope", "ca", "thal", "num"),
    ),
    has_header=False,
    checksum="5c29c67f647bfc6b746424b939cad452157499139084860ceaa6bdadd1d8b142",
)
BREAST_CANCER = PublicTable(
    name="breast-cancer-wisconsin",
    files=("breast-cancer-wisconsin.data",),
    url=f"{UCI}/ml/machine-learning-databases/breast-cancer-wisconsin/breast-cancer-wisconsin.data",
    columns=(
        *("sample", "clump_thickness", "cell_size", "cell_shape", "marginal_adhesion"),
        *("epithelial_size", "bare_nuclei", "bland_chromatin", "normal_nucleoli", "mitoses"),
        "class",
    ),
    has_header=False,
    checksum="2b6f227adfcdbbc2b0977d4bad88c98dfe4118ceaea7cd5cf7b079c9772d6e1f",
)
CDC_DIABETES = PublicTable(
    name="cdc-diabetes",
    files=tuple(f"diabetes_binary_health_indicators_BRFSS2015.csv{end}" for end in ("", ".gz")),
    url=f"{UCI}/static/public/891/data.csv",
    columns=(
        *("Diabetes_binary", "HighBP", "HighChol", "CholCheck", "BMI", "Smoker"),
        *("Stroke", "HeartDiseaseorAttack", "PhysActivity", "Fruits", "Veggies"),
        *("HvyAlcoholConsump", "AnyHealthcare", "NoDocbcCost", "GenHlth", "MentHlth"),
        *("PhysHlth", "DiffWalk", "Sex", "Age", "Education", "Income"),
    ),
    has_header=True,
    checksum="bcd34b8ce67c3fbe4a59833dab86849f037991621ed57ae64ea2c1fd4e354803",
)


def load_heart_disease(folder: Folder = None) -> Domains:
    """Heart Disease, Cleveland: men are the source, women the target, and disease the anomaly.

    Reads the file from `folder` or its subfolder `heart-disease`. Without a folder it downloads
    it once, into `standda-jax` in the user's cache. Either way a checksum must match.
    The 6 rows with a missing value are dropped, and so is `sex`, which is constant in a domain.

    Collected by Andras Janosi, William Steinbrunn, Matthias Pfisterer and Robert Detrano.
    CC BY 4.0, doi:10.24432/C52P4X.
    """
    table = load_table(HEART_DISEASE, folder).dropna()
    return _domains(table, table.pop("sex") == 0, table.pop("num") > 0)


def load_breast_cancer(folder: Folder = None) -> Domains:
    """Breast Cancer Wisconsin (Original): the target has a clump thickness below 3.

    Malignant samples are the anomalies. The 16 rows with a missing value are dropped. `folder`
    is as for `load_heart_disease`, with the subfolder `breast-cancer-wisconsin`.

    Collected by William H. Wolberg, University of Wisconsin Hospitals, Madison; see Wolberg and
    Mangasarian, PNAS 87:9193-9196, 1990. CC BY 4.0, doi:10.24432/C5HP4Z.
    """
    table = load_table(BREAST_CANCER, folder).dropna().drop(columns="sample")
    return _domains(table, table["clump_thickness"] < 3, table.pop("class") == 4)


def load_cdc_diabetes(folder: Folder = None) -> Domains:
    """CDC Diabetes Health Indicators: women are the source, men the target, diabetes the anomaly.

    `Sex` is dropped. `folder` is as for `load_heart_disease`, with the subfolder `cdc-diabetes`.

    Answers to the CDC's 2015 Behavioral Risk Factor Surveillance System survey, cleaned by Alex
    Teboul. CC0, doi:10.24432/C53919.
    """
    table = load_table(CDC_DIABETES, folder)
    return _domains(table, table.pop("Sex") == 1, table.pop("Diabetes_binary") == 1)


def _domains(table: pd.DataFrame, in_target: pd.Series, anomalous: pd.Series) -> Domains:
    anomalous = anomalous.rename("anomalous")
    return Domains(table[~in_target], table[in_target], anomalous[~in_target], anomalous[in_target])
